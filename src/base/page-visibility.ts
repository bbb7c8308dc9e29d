/** A hidden page may be frozen or closed after any task, so it should finish what it can within this one. */
export const isPageHidden = (): boolean => globalThis.document?.visibilityState === 'hidden'
