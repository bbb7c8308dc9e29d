import { expect, test } from 'vitest'
import { stockClient } from '../../support/documents.js'
import { startForwarder } from '../../support/network/forwarder.js'
import { ask, fetchFrom, inRoom } from '../../support/network/relays.js'
import { runCommand } from '../../support/processes.js'
import { randomForTest } from '../../support/seed.js'
import { query, withPostgres } from '../../support/storage/postgres.js'
import { ANYONE, startPeer, startRelay, times, until } from '../../support/world.js'

withPostgres('relays on one PostgreSQL database', (postgres) => {
  test('every acknowledged write reaches every client, while three relays are killed and PostgreSQL is restarted', async () => {
    const random = randomForTest()
    const url = await postgres.newDatabase()
    const start = async () => {
      const running = runCommand(['relay', '--port', '0', '--postgres', url])
      return Object.assign(running, { url: await running.line(0) })
    }
    const relays = await Promise.all(times(3, start))
    let turn = 0
    const balancer = `ws://127.0.0.1:${await startForwarder(() => Number(new URL(relays[turn++ % 3].url).port))}`
    const open = async (peer) => [await peer.keyvalue('shared', ANYONE), await peer.counter('count', ANYONE)]
    const connected = () => startPeer({ peers: [balancer] })
    const readers = await Promise.all(times(3, () => connected().then(open)))
    const watcher = stockClient(balancer, 'room')
    const errors = []
    const acknowledged = []
    const typed = []
    let isOver = false

    // Each device lives in memory, and goes as soon as its writes are acknowledged. So only the cluster has them.
    const write = async (lane) => {
      for (let life = 0; !isOver; life++) {
        const peer = await connected()
        peer.events.on('error', (error) => errors.push(error))
        const [shared, count] = await open(peer)
        for (let at = 0; at < 5; at++) {
          const key = `${lane} ${life} ${at}`
          await Promise.all([shared.put(key, at), count.inc()])
          await Promise.all([shared, count].map((store) => store.synced({ timeout: 90_000 })))
          acknowledged.push(key)
        }
        await peer.stop()
      }
    }
    // A stock client has no acknowledgement, but no other sees an edit before it is stored.
    const type = async () => {
      while (!isOver) {
        const client = stockClient(balancer, 'room')
        const key = `edit ${typed.length}`
        client.doc.getMap('edits').set(key, true)
        await until(() => watcher.doc.getMap('edits').has(key))
        typed.push(key)
        client.destroy()
      }
    }
    const writing = Promise.all([...times(3, write), type()])
    const progress = () => {
      const [writes, edits] = [acknowledged.length + 10 + random.below(20), typed.length + 2]
      return Promise.race([writing, until(() => acknowledged.length >= writes && typed.length >= edits)])
    }
    const replace = async (at, signal) => {
      await relays[at].kill(signal)
      relays[at] = await start()
    }
    const restart = async (signal) => {
      await postgres.stop(signal)
      await until(async () => (await ask(`${random.pick(relays).url}/healthz`)).status === 503)
      await postgres.start()
    }
    const faults = [
      () => replace(random.below(3), 'SIGKILL'),
      () => restart('SIGQUIT'),
      () => replace(random.below(3), 'SIGTERM'),
      () => Promise.all(times(2, (at) => replace(at, 'SIGKILL'))),
      () => restart('SIGINT'),
      () =>
        query(url, 'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $1', ['plaitdb']),
      async () => {
        await Promise.all([postgres.stop('SIGQUIT'), ...relays.map((relay) => relay.kill())])
        await postgres.start()
        await Promise.all(times(3, (at) => replace(at)))
      },
    ]
    for (const fault of faults) {
      await progress()
      await fault()
    }
    await progress()
    isOver = true
    await writing

    const expected = acknowledged.toSorted()
    await until(() =>
      readers.every(
        ([shared, count]) => count.value >= expected.length && Object.keys(shared.all).length >= expected.length,
      ),
    )
    for (const [shared, count] of readers) {
      expect(Object.keys(shared.all).sort()).toEqual(expected)
      expect(count.value).toEqual(expected.length)
    }
    expect(errors.filter(({ message }) => !message.includes('(STORAGE_FAILED)'))).toEqual([])
    expect(relays.map(({ done }) => done)).toEqual([false, false, false])

    // What the database alone has, with nobody left who could refill it.
    watcher.destroy()
    await Promise.all([...readers.flat().map((store) => store.close()), ...relays.map((relay) => relay.kill())])
    const last = await startRelay({ postgres: url })
    const [shared, count] = await Promise.all(readers[0].map(({ address }) => fetchFrom(last.url, address)))
    expect(Object.keys(shared.all).sort()).toEqual(expected)
    expect(count.value).toEqual(expected.length)
    expect([...(await inRoom(last.url, 'room')).doc.getMap('edits').keys()].sort()).toEqual(typed.toSorted())
  })
})
