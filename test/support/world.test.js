import { expect, test } from 'vitest'
import { until } from './world.js'

test('until says what it was waiting for when it gives up', async () => {
  const arrived = []
  await expect(until(() => arrived.length > 0, { timeout: 10 })).rejects.toThrow(
    'Gave up after 10 ms of waiting for () => arrived.length > 0',
  )
})

test('until passes on the error of its condition', async () => {
  await expect(until(() => Promise.reject(new Error('broken')))).rejects.toThrow('broken')
})
