import { expect, test } from 'vitest'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { startProxy } from '../../support/network/wire.js'
import { failure, startPeer, startRelay, until } from '../../support/world.js'

const isPlea = ({ type, data }) => type === 'signal' && data[3] === 1
const isReply = ({ type, data }) => type === 'signal' && data[3] === 2

/** The inviter and the new device each reach the relay through a proxy. */
async function start({ atInviter, atPhone, runtime } = {}) {
  const relay = await startRelay()
  const [inviterProxy, phoneProxy] = [await startProxy(relay.url, atInviter), await startProxy(relay.url, atPhone)]
  const store = await (await startPeer({ peers: [inviterProxy.url], runtime })).keyvalue('notes', { private: true })
  await store.put('first', 1)
  await store.synced()
  const invite = await store.invite({ peers: [phoneProxy.url] })
  const answered = () => until(() => inviterProxy.messages.some(isReply))
  return { store, invite, inviterProxy, phoneProxy, answered }
}

test('an inviter that wakes after the join has failed grants nothing, and the invite is still good', async () => {
  const { store, invite, inviterProxy, phoneProxy, answered } = await start()
  const wake = inviterProxy.freeze()
  const abort = new AbortController()
  const joining = failure((await startPeer()).join(invite, { signal: abort.signal }))
  await until(() => phoneProxy.count('live') === 2 && phoneProxy.messages.some(isPlea))
  abort.abort()
  expect((await joining).code).toBe('ABORTED')
  wake()
  await answered()
  expect(store.access.history()).toEqual([])
  expect((await (await startPeer()).join(invite)).all).toEqual({ first: 1 })
})

test('an inviter that sleeps between asking and the confirmation asks again', async () => {
  let sleptMs = 0
  const runtime = { ...systemRuntime, now: () => Date.now() + sleptMs }
  const grantsAtEachReply = []
  const atInviter = (message) => {
    if (!isReply(message)) return
    grantsAtEachReply.push(store.access.history().length)
    sleptMs = 20_000
  }
  const { store, invite } = await start({ atInviter, runtime })
  await (await startPeer()).join(invite)
  expect(grantsAtEachReply.slice(0, 2)).toEqual([0, 0])
})

test('a join that is aborted once it has confirmed goes through, since the grant cannot be stopped', async () => {
  const abort = new AbortController()
  const atPhone = (message) => isPlea(message) && message.data.includes('yes') && abort.abort()
  const { invite } = await start({ atPhone })
  const joined = await (await startPeer()).join(invite, { signal: abort.signal })
  expect(abort.signal.aborted).toBe(true)
  await until(() => joined.get('first') === 1)
})

test('a join that runs out of time while the history comes leaves no member', async () => {
  const atPhone = ({ type, direction }) => (type === 'pack' && direction === 'down' ? 'drop' : undefined)
  const { store, invite, phoneProxy } = await start({ atPhone })
  const abort = new AbortController()
  const joining = failure((await startPeer()).join(invite, { signal: abort.signal }))
  await until(() => phoneProxy.messages.filter(isReply).length === 2)
  abort.abort()
  expect((await joining).code).toBe('ABORTED')
  expect(store.access.history()).toEqual([])
})
