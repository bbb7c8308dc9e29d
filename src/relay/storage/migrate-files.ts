import { ignore } from '../../base/async/waiting.js'
import type { PlaitError } from '../../base/errors.js'
import { systemRuntime } from '../../base/runtime.js'
import { BlockReader, NO_SOURCE } from '../../log/files/block-reader.js'
import { StoredFile } from '../../log/files/stored-file.js'
import { StoredFiles } from '../../log/files/stored-files.js'
import { exportBlocks, importBlocks } from '../../log/files/whole-files.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { Storage } from '../../storage/storage.js'

/** Copies a store's statements and whole files. If any is damaged, it copies the others and then throws. */
export async function copyFiles(manifest: Manifest, from: Storage, to: Storage): Promise<void> {
  const open = (storage: Storage): StoredFiles =>
    new StoredFiles({ storage, runtime: systemRuntime, fsync: true, report: ignore }, manifest.cid)
  const [source, target] = [open(from), open(to)]
  let damage: PlaitError | undefined
  try {
    for await (const statement of source.list.statements()) {
      // The source judged it when it came, by the permissions of that time.
      await target.take([statement])
      const [here, there] = await Promise.all(
        [source, target].map((files) => StoredFile.open(files, manifest, statement.id)),
      )
      if (!here?.isWhole || !there || there.isWhole) continue
      const blocks = exportBlocks(here.tree, new BlockReader(here, NO_SOURCE))
      await importBlocks(target, there, statement, async () => (await blocks.next()).value, 'none')
        .catch((error: unknown) => here.damage ?? Promise.reject(error))
        .finally(() => blocks.return(undefined))
      damage ??= here.damage
    }
  } finally {
    await Promise.all([source.close(), target.close()])
  }
  damage ??= source.list.damage
  if (damage) throw damage
}
