import { ignore } from '../../base/async/waiting.js'
import { malformed } from '../../base/errors.js'
import { RAW_PREFIX } from '../../codec/cid.js'
import { admit } from '../../log/files/admission.js'
import { BlockTree } from '../../log/files/block-tree.js'
import { StoredFile } from '../../log/files/stored-file.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import { damagedBlocks, importBlocks } from '../../log/files/whole-files.js'
import type { Log } from '../../log/log.js'
import type { CarBlocks } from '../car.js'
import { readMarker } from './markers.js'

/** How many files a backup holds of a store, and how many of those this peer lacked and now has. */
export interface RestoredFiles {
  included: number
  added: number
}

const RAW = RAW_PREFIX.charCodeAt(1)

/** The backup gave up on a file halfway. */
class Cut extends Error {}

/** A restored file counts as unsent until a keeper confirms it, since the backup may have had the only copy. */
export async function restoreFiles(
  files: StoredFiles,
  log: Log,
  blocks: CarBlocks,
  took: () => void,
): Promise<RestoredFiles> {
  const counts = { included: 0, added: 0 }
  const take = (statements: Uint8Array[]): ReturnType<typeof admit> =>
    admit(files, log.permissions, statements, () => true)
  const nextBlock = async (): Promise<Uint8Array> => {
    const block = await blocks.next()
    if (block.cid.code !== RAW) throw 'cut' in readMarker(block) ? new Cut() : malformed('a file ends too early')
    took()
    // The bytes may lie in a buffer of the caller's.
    return new Uint8Array(block.bytes)
  }
  const restoreFile = async (encoded: Uint8Array): Promise<void> => {
    const [statement] = await take([encoded])
    if (statement.claim.kind !== 'addition') throw malformed('a removed file has blocks')
    const file = await StoredFile.open(files, log.manifest, statement.id)
    if (file && (await damagedBlocks(file, true, ignore)).length > 0) {
      await importBlocks(files, file, statement, nextBlock, 'unsent')
      counts.added++
    } else {
      for (let left = new BlockTree(statement.claim.header.size, false).blocks; left > 0; left--) await nextBlock()
      await files.setDuty(statement.id, ({ copy, duty }) => (copy && duty === 'none' ? 'unsent' : duty))
    }
    counts.included++
  }
  for (let marker = readMarker(await blocks.next()); !('end' in marker); marker = readMarker(await blocks.next())) {
    if ('statements' in marker) await take(marker.statements)
    else if ('cut' in marker) throw malformed('a file is cut that has not begun')
    else await restoreFile(marker.file).catch((error: unknown) => error instanceof Cut || Promise.reject(error))
  }
  return counts
}
