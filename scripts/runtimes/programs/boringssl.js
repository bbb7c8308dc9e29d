/** Replacements for the functions of `node:crypto` that can do less in Electron than in Node. */
export function withoutSha3AndX25519({ ...crypto }) {
  const refusingSha3 = (name) => [
    name,
    (...values) => {
      if (values.some((value) => typeof value === 'string' && /^(sha3|shake)/i.test(value))) {
        throw new Error('Digest method not supported')
      }
      return crypto[name](...values)
    },
  ]
  return {
    ...Object.fromEntries(['createHash', 'createHmac', 'hash', 'pbkdf2', 'pbkdf2Sync'].map(refusingSha3)),
    diffieHellman() {
      throw new Error('Operation not supported for this key type')
    },
  }
}
