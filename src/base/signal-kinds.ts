// The first byte of a signal gives its kind.
export const PLEA = 1
export const REPLY = 2
export const PRESENCE = 3
