// The first byte of a signal gives its kind.
export const JOIN_REQUEST = 1
export const JOIN_REPLY = 2
export const PRESENCE = 3
