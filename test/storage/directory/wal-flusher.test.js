import { expect, test, vi } from 'vitest'
import { WalFlusher } from '../../../src/storage/directory/wal-flusher.ts'
import { flushFile } from '../../../src/storage/files/files.ts'
import { SQLITE } from '../../../src/storage/limits.ts'

// A disk that fails a flush cannot be had here.
vi.mock('../../../src/storage/files/files.ts', async (original) => ({ ...(await original()), flushFile: vi.fn() }))

test('a background flush that fails is reported by the next durable commit, and only by that one', async () => {
  const failure = Object.assign(new Error('The disk failed'), { code: 'EIO' })
  flushFile.mockResolvedValue().mockRejectedValueOnce(failure)
  const flusher = new WalFlusher()
  flusher.wrote(100, 'wal')
  expect(flushFile).not.toHaveBeenCalled()
  flusher.wrote(SQLITE.walFlushBytes, 'wal')
  await flusher.running
  await expect(flusher.flush('wal')).rejects.toBe(failure)
  await expect(flusher.flush('wal')).resolves.toBeUndefined()
})
