import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { currentDatabase } from '../../src/storage/directory/database-files.ts'
import { run, runCommand } from '../support/processes.js'
import { SEED } from '../support/random.js'
import { directory, startPeer } from '../support/world.js'

test('damage to any file of a directory is harmless or reported', { timeout: 600_000 }, async () => {
  const cases = run(process.execPath, [fileURLToPath(new URL('./run.js', import.meta.url)), '200', '--from', SEED])
  await cases.ended
  expect(cases.lines.at(-1), `${cases.lines.join('\n')}\n${cases.stderr}`).toBe('200 cases, 0 failed')
})

test('a damaged peers.json does not stop a repair', async () => {
  const path = directory()
  const peer = await startPeer({ directory: path })
  await (await peer.keyvalue('notes')).put('a', 1)
  await peer.stop()
  rmSync(currentDatabase(join(path, 'logs')))
  writeFileSync(join(path, 'peers.json'), '{"cut sh')
  const command = runCommand(['verify', '--repair', '--directory', path])
  await command.ended
  expect(command.stderr).toMatch(/peers\.json.*may be deleted/)
  expect(command.stderr).toMatch(/1 store is damaged/)
})
