import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { run } from '../support/processes.js'
import { SEED } from '../support/random.js'

test('damage to any file of a directory is harmless or reported', { timeout: 600_000 }, async () => {
  const cases = run(process.execPath, [fileURLToPath(new URL('./run.js', import.meta.url)), '200', '--from', SEED])
  await cases.ended
  expect(cases.lines.at(-1), `${cases.lines.join('\n')}\n${cases.stderr}`).toBe('200 cases, 0 failed')
})
