// Makes either engine like the Hermes of React Native: it takes from V8 what that lacks, and adds to Hermes 0.12 what
// later versions have.
const NOT_IN_HERMES = [
  [globalThis, 'WebAssembly SharedArrayBuffer Atomics FinalizationRegistry Iterator console'],
  [Array.prototype, 'toSorted toReversed toSpliced with'],
  [Object.getPrototypeOf(Uint8Array.prototype), 'toSorted toReversed with'],
  [String.prototype, 'isWellFormed toWellFormed'],
  [Array, 'fromAsync'],
  [Object, 'groupBy'],
  [Map, 'groupBy'],
  [Promise, 'withResolvers'],
  [globalThis.Intl ?? {}, 'Segmenter'],
]
for (const [owner, names] of NOT_IN_HERMES) for (const name of names.split(' ')) delete owner[name]

function supply(owner, name, value) {
  if (!owner[name]) Object.defineProperty(owner, name, { value, writable: true, configurable: true })
}

// Without this, React Native replaces the engine's promises.
supply(globalThis, 'HermesInternal', { hasPromise: () => true })

for (const { prototype } of [Array, String, Object.getPrototypeOf(Uint8Array)]) {
  supply(prototype, 'at', function at(index) {
    return this[index < 0 ? this.length + index : index]
  })
}

const settle = (item) =>
  Promise.resolve(item).then(
    (value) => ({ status: 'fulfilled', value }),
    (reason) => ({ status: 'rejected', reason }),
  )
supply(Promise, 'allSettled', (items) => Promise.all(Array.from(items, settle)))

class StrongRef {
  constructor(target) {
    this.deref = () => target
  }
}
supply(globalThis, 'WeakRef', StrongRef)

class TextEncoder {
  encode(text = '') {
    const whole = text.replace(/[\uD800-\uDBFF][\uDC00-\uDFFF]|[\uD800-\uDFFF]/g, (found) =>
      found[1] ? found : '\uFFFD',
    )
    return Uint8Array.from(unescape(encodeURIComponent(whole)), (byte) => byte.charCodeAt(0))
  }
  encodeInto(text, target) {
    let [read, written] = [0, 0]
    for (const character of text) {
      const bytes = this.encode(character)
      if (written + bytes.length > target.length) break
      target.set(bytes, written)
      read += character.length
      written += bytes.length
    }
    return { read, written }
  }
}
supply(globalThis, 'TextEncoder', TextEncoder)
