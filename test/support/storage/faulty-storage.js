import { MemoryStorage } from '../../../src/index.ts'

/** Memory storage whose appends can be made to fail, and whose records can be damaged. */
export class FaultyStorage extends MemoryStorage {
  full = false
  /** While this is set, no manifest can be read. */
  isDown = false
  reads = 0
  /** If this is a list, each append adds a function to it, and waits until that is called. */
  held

  async append(log, commit) {
    if (this.held) await new Promise((resolve) => this.held.push(resolve))
    if (this.full) throw new Error('ENOSPC: no space left on device')
    return super.append(log, commit)
  }

  async replace(log, commit, replaced) {
    if (this.full) throw new Error('ENOSPC: no space left on device')
    return super.replace(log, commit, replaced)
  }

  async manifest(log) {
    if (this.isDown) throw new Error('down')
    return super.manifest(log)
  }

  async read(log, range) {
    const records = await super.read(log, range)
    this.reads += records.length
    return records
  }
}
