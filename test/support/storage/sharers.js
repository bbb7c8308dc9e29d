import { execFileSync } from 'node:child_process'
import { expect } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { runScript, scriptArguments } from '../processes.js'
import { startPeer } from '../world.js'

const JOIN =
  'const peer = await PlaitDB.createInstance({ directory: input.directory, shared: true, ...input.options })\n'

/** Runs a script that has a `peer` on the directory. */
export const runSharer = (directory, body, input) => runScript(JOIN + body, { directory, ...input })

/** The same, while this process does nothing else. Gives what the script printed. */
export const runSharerNow = (directory, body, input) =>
  execFileSync(process.execPath, scriptArguments(JOIN + body, { directory, ...input }), { encoding: 'utf8' }).trim()

/** Puts keys without a pause, and prints each once it has resolved. It stops when its standard input ends. */
export const runWriter = (directory, name, { store = 'data', ...input } = {}) =>
  runSharer(
    directory,
    `const store = await peer.keyvalue(input.store)
    let isWanted = true
    process.stdin.on('end', () => { isWanted = false }).resume()
    for (let index = 0; isWanted; index++) {
      const key = input.name + '-' + index
      await store.put(key, key)
      await new Promise((resolve) => process.stdout.write(key + '\\n', resolve))
    }
    await peer.stop()`,
    { name, store, ...input },
  )

export async function stopWriter(writer) {
  writer.child.stdin.end()
  expect((await writer.ended).code, writer.stderr).toBe(0)
}

/** Opens the directory anew, and expects it to be sound and to hold each of these keys, with itself for a value. */
export async function expectKept(directory, keys, name = 'data') {
  const peer = await startPeer({ directory })
  const store = await peer.keyvalue(name)
  expect(keys.filter((key) => store.get(key) !== key)).toEqual([])
  expect(store.damage).toBeUndefined()
  expect((await verify(peer)).flatMap(({ problems }) => problems)).toEqual([])
  await peer.stop()
}
