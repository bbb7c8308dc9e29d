import { describe, expect, test } from 'vitest'
import { connectDirectly, directory, failure, startPeer, valuesOf } from '../support/world.js'

describe('opening an address', () => {
  test('with no peer, times out and says why', async () => {
    const peer = await startPeer()
    const error = await failure(peer.open(await peer.determineAddress('far', 'feed'), { timeout: 50 }))
    expect(error.code).toBe('TIMEOUT')
    expect(error.message).toMatch(/^Waited 50 ms for a peer that has .*far"\. No peer is connected/)
  })

  test.each(['listens', 'dials'])('succeeds when a peer that %s comes late', async (role) => {
    const [holder, seeker] = [await startPeer(), await startPeer()]
    const opening = seeker.open(await holder.determineAddress('late', 'feed'))
    await (role === 'listens' ? connectDirectly(holder, seeker) : connectDirectly(seeker, holder))
    await (await holder.feed('late')).add('worth the wait')
    const copy = await opening
    await copy.synced()
    expect(valuesOf(copy)).toEqual(['worth the wait'])
  })

  test('succeeds at once offline if the store is on disk', async () => {
    const path = directory()
    const first = await startPeer({ directory: path })
    const store = await first.feed('mine')
    await store.add('here')
    await first.stop()
    expect(valuesOf(await (await startPeer({ directory: path })).open(store.address, { timeout: 0 }))).toEqual(['here'])
  })

  test('can be aborted', async () => {
    const [peer, controller] = [await startPeer(), new AbortController()]
    const opening = peer.open(await peer.determineAddress('far', 'feed'), { signal: controller.signal })
    controller.abort()
    expect((await failure(opening)).code).toBe('ABORTED')
  })
})
