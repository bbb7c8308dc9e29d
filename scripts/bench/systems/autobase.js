import { once } from 'node:events'
import Autobase from 'autobase'
import Corestore from 'corestore'
import Hyperbee from 'hyperbee'
import { keyOf } from '../workload.js'
import { dial, serve } from './replication.js'

async function apply(nodes, view) {
  const batch = view.batch()
  for (const { value } of nodes) await batch.put(value.key, value.value)
  await batch.flush()
}

/** Without fast-forward, so that a new peer checks and applies each entry, as the others do. */
export async function open(directory, address) {
  const base = new Autobase(new Corestore(directory), address && Buffer.from(address.id, 'hex'), {
    open: (store) => new Hyperbee(store.get('view'), { keyEncoding: 'utf-8', valueEncoding: 'json', extension: false }),
    apply,
    valueEncoding: 'json',
    fastForward: false,
  })
  await base.ready()
  if (address) dial(base, address)
  const get = async (key) => (await base.view.get(key))?.value
  return {
    put: (key, value) => base.append({ key, value }),
    batch: (records) => base.append(records.map(([key, value]) => ({ key, value }))),
    get,
    serve: () => serve(base),
    async download(count) {
      for (let updated = once(base, 'update'); !(await get(keyOf(count - 1))); updated = once(base, 'update'))
        await updated
    },
    close: () => base.close(),
  }
}
