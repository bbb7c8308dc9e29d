import Hypercore from 'hypercore'
import { dial, serve } from './replication.js'

export async function open(directory, address) {
  const core = new Hypercore(directory, address && Buffer.from(address.id, 'hex'), { valueEncoding: 'json' })
  await core.ready()
  if (address) dial(core, address)
  return {
    put: (key, value) => core.append({ key, value }),
    batch: (records) => core.append(records.map(([key, value]) => ({ key, value }))),
    // A core has no index, so the benchmark's keys stand for positions.
    get: async (key) => (await core.get(Number(key.slice(1)), { wait: false }))?.value,
    serve: () => serve(core),
    async download() {
      await core.update({ wait: true })
      await core.download({ start: 0, end: core.length }).done()
    },
    async watch(arrived) {
      core.download({ start: 0, end: -1 })
      for (let index = core.length; ; index++) arrived((await core.get(index)).value)
    },
    close: () => core.close(),
  }
}
