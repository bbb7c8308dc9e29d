const MiB = 1024 * 1024

/** What one query may cost. Sizes are estimates of memory, in which a value counts each time that it occurs. */
export const QUERY_LIMITS = {
  /** One value that an expression builds, and all that one stage holds. Both grow with the documents that were read. */
  valueBytes: 64 * MiB,
  stageBytes: 128 * MiB,
  bytesPerInputByte: 16,
  /** A step is about one operator on small values. */
  steps: 50_000_000,
  stepsPerInputByte: 64,
  stages: 1000,
  patternCharacters: 32_768,
  patternDepth: 250,
  /** The runtime's own matcher is used when no text of that length could take it more steps than this. */
  nativeSteps: 1_000_000,
  /** For one pattern on one text. */
  patternSteps: 10_000_000,
  patternStepsPerCharacter: 256,
  /** A pattern with its counted repeats written out. */
  patternInstructions: 200_000,
  /** The choices that a match may have open, and the bits that note which it has tried. */
  patternChoices: 8_000_000,
  patternMemoBits: 256 * MiB,
} as const
