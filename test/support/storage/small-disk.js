import { execFileSync } from 'node:child_process'
import { appendFileSync, rmSync, statfsSync } from 'node:fs'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { directory } from '../world.js'

/** A file system of its own. The test is skipped where none may be mounted. */
export function smallDisk({ skip }, megabytes = 24) {
  const path = directory()
  try {
    execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${megabytes}m`, 'tmpfs', path], { stdio: 'pipe' })
  } catch {
    console.warn('A test of a full disk is skipped: it takes root on Linux to mount a tmpfs')
    skip()
  }
  onTestFinished(() => execFileSync('umount', ['--lazy', path]))
  const filler = join(path, 'filler')
  const freeBytes = () => statfsSync(path).bavail * statfsSync(path).bsize
  return {
    directory: join(path, 'data'),
    freeBytes,
    fill(leftBytes = 0) {
      try {
        appendFileSync(filler, Buffer.alloc(Math.max(0, freeBytes() + 1 - leftBytes), 1))
      } catch (error) {
        if (error.code !== 'ENOSPC') throw error
      }
    },
    clear: () => rmSync(filler),
  }
}
