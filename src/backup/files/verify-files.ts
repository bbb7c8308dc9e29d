import type { WaitOptions } from '../../base/async/waiting.js'
import { hasCode } from '../../base/errors.js'
import { binaryToHex } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { BlockReader } from '../../log/files/block-reader.js'
import { hasValidSignature } from '../../log/files/statement.js'
import { StoredFile } from '../../log/files/stored-file.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import { damagedBlocks } from '../../log/files/whole-files.js'
import type { Log } from '../../log/log.js'
import type { PeerLogs } from '../../peer/peer-logs.js'
import type { Replica } from '../../stores/replica.js'
import type { Problem } from '../audit.js'
import { withFilePeers, withFiles } from './access.js'
import { countBlocks } from './backup-files.js'

export interface FilesJob {
  logs: PeerLogs
  repair: boolean
  waiting: WaitOptions
  onProgress?(done: number, total: number): void
}

export interface VerifiedFiles {
  /** How many have any bytes here. */
  files: number
  problems: Problem[]
  repaired: Problem[]
}

interface Finding {
  problem: Problem
  /** Unset if a repair cannot fetch what is wrong. */
  damaged?: { id: Hash; blocks: number[] }
}

const problem = (message: string): Problem => ({ part: 'entries', inFiles: true, message })

async function check(files: StoredFiles, log: Log, job: FilesJob): Promise<{ count: number; findings: Finding[] }> {
  const { list } = files
  const findings: Finding[] = []
  const total = job.onProgress ? await countBlocks(files, false) : 0
  let [count, done] = [0, 0]
  const checked = (): void => job.onProgress?.(Math.min(++done, total), total)
  for await (const statement of list.statements()) {
    const { id } = statement
    const name = `The file ${binaryToHex(id)}`
    if (!(await hasValidSignature(files.store, statement)))
      findings.push({ problem: problem(`${name} has a wrong signature`) })
    const { copy, duty } = await list.rowOf(id)
    const file = copy && (await StoredFile.open(files, log.manifest, id))
    if (!file) continue
    count++
    const blocks = await damagedBlocks(file, copy.isWhole || duty !== 'none', checked)
    await list.refresh()
    // It may have been evicted or removed meanwhile.
    if (blocks.length === 0 || (await list.rowOf(id)).copy?.slot !== copy.slot) continue
    const risk = duty === 'unsent' ? ', and was not uploaded' : ''
    const message = `${name} is damaged in ${blocks.length} of its ${file.tree.blocks} blocks${risk}`
    findings.push({ problem: problem(message), damaged: { id, blocks } })
  }
  return { count, findings }
}

/** Checks every statement and stored block of a store's files. A repair fetches damaged files again. */
export async function verifyFiles(log: Log, replica: Replica | undefined, job: FilesJob): Promise<VerifiedFiles> {
  const { logs, waiting } = job
  const [problems, repaired]: Problem[][] = [[], []]
  const { count, findings } = await withFiles(logs, log, async (files) => {
    const checked = await check(files, log, job)
    const { damage } = files.list
    if (damage) (job.repair ? repaired : problems).push(problem(damage.message))
    if (job.repair) await files.list.acceptDamage()
    return checked
  })
  if (!job.repair || findings.length === 0) {
    return { files: count, problems: [...problems, ...findings.map((finding) => finding.problem)], repaired }
  }
  await withFilePeers({ logs, log, replica, waiting }, async (files, peers) => {
    const refetch = async ({ id, blocks }: NonNullable<Finding['damaged']>): Promise<boolean> => {
      const file = await StoredFile.open(files, log.manifest, id)
      if (!file) return true
      await file.forget(blocks)
      const fetching = new BlockReader(file, peers.sourceFor(file, true)).fetchMissing().finally(() => file.settle())
      return fetching.then(
        () => true,
        (error: unknown) => (hasCode(error, 'NOT_FOUND') || hasCode(error, 'OFFLINE') ? false : Promise.reject(error)),
      )
    }
    for (const finding of findings)
      (finding.damaged && (await refetch(finding.damaged)) ? repaired : problems).push(finding.problem)
  })
  return { files: count, problems, repaired }
}
