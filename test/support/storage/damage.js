import { join } from 'node:path'
import { ClassicLevel } from 'classic-level'

const TABLE = { index: 2, manifest: 3, record: 4, state: 5 }

/** Lets `edit` damage the rows of one table in a stopped peer's directory. */
export async function editRows(path, table, edit) {
  const level = new ClassicLevel(join(path, 'logs'), { keyEncoding: 'buffer', valueEncoding: 'buffer' })
  const rows = await level.iterator({ gte: Buffer.of(TABLE[table]), lt: Buffer.of(TABLE[table] + 1) }).all()
  const flip = ([key, value]) => level.put(key, value.with(value.length >> 1, value[value.length >> 1] ^ 1))
  await edit({ rows, flip, remove: ([key]) => level.del(key), replace: ([key], value) => level.put(key, value) })
  await level.close()
}
