import { expect, test } from 'vitest'
import { startTeam } from '../support/accounts.js'
import { next, until } from '../support/world.js'

test('a removed member is told why it cannot read a store, and of no grant or password', async () => {
  const { ann, bob } = await startTeam({ bob: 'write' })
  const [notes] = await Promise.all([ann, bob].map(({ team }) => team.store('notes', 'keyvalue')))
  const removed = next(bob.team.events, 'removed')
  await ann.team.remove(bob.id)
  await notes.put('later', 1)
  await removed
  const said = () => bob.errors.map(([{ message }]) => message)
  await until(() => said().some((message) => message.includes('"notes"')))
  expect(said()).toEqual(['This device cannot read all of "notes": it or its account was removed'])
})
