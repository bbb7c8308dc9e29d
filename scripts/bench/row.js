/**
 * A side of a row is the name of a figure, the measure that gives it, and its arguments.
 * `target` is the ratio that must be reached, or for a row without `theirs` the figure.
 */
export const row = (work, unit, ours, beside, theirs, target) => ({ work, unit, ours, beside, theirs, target })
