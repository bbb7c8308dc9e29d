import { onTestFailed } from 'vitest'
import { SEED, seeded } from './random.js'

export function randomForTest() {
  onTestFailed(() => console.error(`Repeat this failure with SEED=${SEED}`))
  return seeded(SEED)
}

/** Flips, drops, adds or cuts off a few bytes. */
export function mutate(random, original) {
  const bytes = [...original]
  for (let edits = 1 + random.below(3); edits > 0; edits--) {
    const at = random.below(bytes.length + 1)
    random.pick([
      () => bytes.splice(at, 1, bytes[at] ^ (1 << random.below(8))),
      () => bytes.splice(at, 1, random.pick([0, 0x7f, 0x80, 0xff])),
      () => bytes.splice(at, 1 + random.below(4)),
      () => bytes.splice(at, 0, ...random.bytes(1 + random.below(8))),
      () => bytes.splice(at),
    ])()
  }
  return Uint8Array.from(bytes)
}
