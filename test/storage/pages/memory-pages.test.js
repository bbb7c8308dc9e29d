import { expect, test } from 'vitest'
import { MemoryPages } from '../../../src/storage/pages/memory-pages.ts'

// Two peers can store the same root. Neither then sees a new one, so a swap that failed would be tried for ever.
test('a root is known by its bytes', () => {
  const pages = new MemoryPages()
  expect(pages.swapRoot(Uint8Array.of(1), Uint8Array.of(1))).toBe(false)
  expect(pages.swapRoot(undefined, Uint8Array.of(1))).toBe(true)
  expect(pages.swapRoot(undefined, Uint8Array.of(2))).toBe(false)
  expect(pages.swapRoot(Uint8Array.of(3), Uint8Array.of(2))).toBe(false)
  expect(pages.swapRoot(Uint8Array.of(1), Uint8Array.of(2))).toBe(true)
  expect(pages.root()).toEqual(Uint8Array.of(2))
})
