import { expect, test } from 'vitest'
import { Database } from '../../../src/database/index.ts'
import { terminal } from '../../support/cli/terminal.js'
import { startPeer } from '../../support/world.js'

async function shop() {
  const device = terminal()
  const peer = await startPeer({ directory: device.path, shared: true })
  const orders = await (await Database.init('shop', peer)).initCollection('orders')
  await orders.insertOne({ _id: '17', status: 'new' })
  await orders.updateOne({}, { $set: { status: 'paid\x1b[2J', 'note\x07': null } })
  return { ...device, peer, orders }
}

test('history shows the changes of a document as text, also once it is deleted', async () => {
  const { ok, json, fails, peer, orders } = await shop()
  await orders.deleteOne({})
  const [table, statuses, refusal] = await Promise.all([
    ok('history', 'shop', '17', '-c', 'orders'),
    json('history', 'shop', '17', '-c', 'orders', '--field', 'status', '-n', '1'),
    fails('history', 'shop', '18', '-c', 'orders'),
  ])
  expect(table.split('\n')[2]).toContain('status: "new" -> "paid\\u001b[2J", note\\u0007: (none) -> null')
  expect(statuses).toEqual([
    { hash: expect.any(String), by: { device: peer.identity.id }, time: expect.any(String), before: 'paid\x1b[2J' },
  ])
  expect(refusal).toMatch(/never had anything under "18"/)
})

test("changes --follow prints another process's writes, and its cursor goes on from there", async () => {
  const { run, start, fails, orders } = await shop()
  const following = start('changes', 'shop', '--follow', '--json')
  await following.line(1)
  await orders.insertOne({ _id: 18 })
  const change = JSON.parse(await following.line(2))
  expect(change).toMatchObject({ type: 'insert', collection: 'orders', id: 18, after: { _id: 18 } })
  await orders.insertOne({ _id: 19 })
  const { cursor } = JSON.parse(await following.line(3))
  expect((await following.kill('SIGINT')).code).toBe(0)
  await orders.deleteOne({ _id: 18 })
  const [{ stdout, stderr }, refusal] = await Promise.all([
    run(['changes', 'shop', '--since', cursor]),
    fails('changes', 'shop', '--since', 'nonsense'),
  ])
  expect(stdout).toMatch(/^\S+ \w{8} delete orders 18 {"_id":18}\n$/)
  expect(stderr).toMatch(/--since c1/)
  expect(refusal).toMatch(/The cursor is not one/)
})
