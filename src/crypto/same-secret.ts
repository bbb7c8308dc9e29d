/** Takes the same time wherever the two differ. */
export function isSameSecret(left: Uint8Array, right: Uint8Array): boolean {
  return left.length === right.length && left.reduce((bits, byte, index) => bits | (byte ^ right[index]), 0) === 0
}
