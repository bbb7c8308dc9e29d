export const CHECKPOINT_BREAKAGES = {}
