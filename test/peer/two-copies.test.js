import { expect, test, vi } from 'vitest'
import { startPeer } from '../support/world.js'

test('a peer of another copy of PlaitDB is refused in words that say so', async () => {
  const peer = await startPeer()
  vi.resetModules()
  const { verify } = await import('../../src/backup/index.ts')
  const { Database } = await import('../../src/database/index.ts')
  const { openDocument } = await import('../../src/yjs/index.ts')
  await expect(verify(peer)).rejects.toThrow('another copy of PlaitDB')
  await expect(Database.init('app', peer)).rejects.toThrow('another copy of PlaitDB')
  await expect(openDocument(peer, 'notes')).rejects.toThrow('another copy of PlaitDB')
})
