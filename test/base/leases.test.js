import { expect, test } from 'vitest'
import { Leases } from '../../dist/base/async/leases.js'

function recorded() {
  const steps = []
  const leases = new Leases(async () => {
    await undefined
    steps.push('closed')
  })
  return { steps, leases, open: async () => steps.push('opened') }
}

test('leases of one key share one opening, which the last of them closes', async () => {
  const { steps, leases, open } = recorded()
  const [first, second] = await Promise.all([leases.acquire('a', open), leases.acquire('a', open)])
  await first.release()
  expect(steps).toEqual(['opened'])
  await second.release()
  expect(steps).toEqual(['opened', 'closed'])
  expect(leases.values).toEqual([])
})

test('a key that is closing is opened again after it has closed', async () => {
  const { steps, leases, open } = recorded()
  const first = await leases.acquire('a', open)
  await Promise.all([first.release(), leases.acquire('a', open)])
  expect(steps).toEqual(['opened', 'closed', 'opened'])
})

test('a failed opening holds nothing, and can be tried again', async () => {
  const { steps, leases, open } = recorded()
  await expect(leases.acquire('a', () => Promise.reject(new Error('locked')))).rejects.toThrow('locked')
  await (await leases.acquire('a', open)).release()
  expect(steps).toEqual(['opened', 'closed'])
})
