import { hasCode, PlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { RAW_PREFIX } from '../../codec/cid.js'
import { BlockReader, NO_SOURCE } from '../../log/files/block-reader.js'
import { BlockTree } from '../../log/files/block-tree.js'
import type { Statement } from '../../log/files/statement.js'
import { StoredFile } from '../../log/files/stored-file.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import { exportBlocks } from '../../log/files/whole-files.js'
import type { Manifest } from '../../log/format/manifest.js'
import { type Block, blockOf } from '../blocks.js'
import type { FilePeers } from './access.js'
import { markerBlock } from './markers.js'

/** How many of a store's files a backup holds, and how many it only lists, since they were not on the device. */
export interface BackedUpFiles {
  included: number
  missing: number
}

export interface FilesBackup {
  manifest: Manifest
  files: StoredFiles
  /** Set if the files that are not on this device are to be fetched. */
  peers: FilePeers | undefined
  write(block: Block): Promise<unknown>
  wroteBlock(): void
  damaged(error: PlaitError): void
}

/** How many blocks a backup of these files would hold now. */
export async function countBlocks({ list }: StoredFiles, fetches: boolean): Promise<number> {
  let blocks = 0
  for await (const { id, claim } of list.statements()) {
    if (claim.kind === 'addition' && (fetches || (await list.rowOf(id)).copy?.isWhole))
      blocks += new BlockTree(claim.header.size, false).blocks
  }
  return blocks
}

/** Tells whether all of it was written. */
async function writeFile(backup: FilesBackup, file: StoredFile, { bytes }: Statement): Promise<boolean> {
  const { peers, write } = backup
  await write(markerBlock({ file: bytes }))
  const blocks = exportBlocks(file.tree, new BlockReader(file, peers?.sourceFor(file, false) ?? NO_SOURCE))
  const lacking = (error: unknown): undefined => {
    if (!['NOT_FOUND', 'OFFLINE', 'DAMAGED'].some((code) => hasCode(error, code as 'NOT_FOUND'))) throw error
  }
  try {
    for (let next = await blocks.next().catch(lacking); next; next = await blocks.next().catch(lacking)) {
      if (next.done) return true
      await write(blockOf(next.value, RAW_PREFIX))
      backup.wroteBlock()
    }
  } finally {
    await blocks.return(undefined)
  }
  if (file.damage) backup.damaged(file.damage)
  await write(markerBlock({ cut: true }))
  return false
}

export async function backUpFiles(backup: FilesBackup): Promise<BackedUpFiles> {
  const { manifest, files, peers, write } = backup
  const counts = { included: 0, missing: 0 }
  const statements: Uint8Array[] = []
  for await (const statement of files.list.statements()) {
    const file = await StoredFile.open(files, manifest, statement.id)
    if (file && (peers || file.isWhole)) {
      counts[(await writeFile(backup, file, statement)) ? 'included' : 'missing']++
      continue
    }
    if (file && (await files.list.rowOf(file.id)).duty !== 'none')
      backup.damaged(new PlaitError('DAMAGED', 'A file that may have no other copy is damaged'))
    if (file) counts.missing++
    if (statements.push(statement.bytes) === FILES.statementsAtOnce)
      await write(markerBlock({ statements: statements.splice(0) }))
  }
  if (statements.length > 0) await write(markerBlock({ statements }))
  if (files.list.damage) backup.damaged(files.list.damage)
  await write(markerBlock({ end: true }))
  return counts
}
