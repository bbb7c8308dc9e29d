// The problem: a directory that has no key gets a new one. If the key was lost, the app is then another identity, each
// name stands for another, empty store, and nothing says why. But programs also delete the key on purpose, so the peer
// must still start.
//
// So `logs/identity` notes the id of the key. If a key has to be made although there is a note, the note is marked as
// lost. From then on each start reports the loss, until the key is back or the note is deleted.
import { randomUUID } from 'node:crypto'
import { link, readFile, rename, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setImmediate } from 'node:timers'
import { ignore } from '../../base/async/waiting.js'
import { PlaitError, printable } from '../../base/errors.js'
import { warnOnce } from '../../base/options/warnings.js'
import type { OwnKeystore } from '../../crypto/identity/keystore.js'
import { idIn } from '../../crypto/identity/secret-text.js'
import { flushDirectory, makePrivateDirectory, readIfPresent } from './files.js'

const NOTE = /^([0-9a-f]{64})( lost)?\n$/
/** A newer version would not have exactly the shape of this one, so here the version's digit is damaged. */
const WRONG_DIGIT = /^plaitdb-secret-[02-9]:[0-9a-f]{64}:[0-9a-f]{64}\n$/

/** Secrets as files that only their user can read. */
export function fileKeystore(directory: string): OwnKeystore {
  const pathOf = (name: string): string => join(directory, `${name}.key`)
  const notePath = join(directory, 'logs', 'identity')
  let lostId: string | undefined

  const read = async (name: string): Promise<string | undefined> => (await readIfPresent(pathOf(name)))?.toString()
  const write = async (name: string, secret: string, place: (partial: string) => Promise<void>): Promise<void> => {
    const partial = `${pathOf(name)}.${randomUUID()}`
    await makePrivateDirectory(directory)
    try {
      await writeFile(partial, `${secret}\n`, { mode: 0o600, flush: true })
      await place(partial)
    } finally {
      await rm(partial, { force: true })
    }
    await flushDirectory(directory)
  }
  /** A note that cannot be read or written, as on a full disk, must not keep the peer from starting. */
  const compareWithNote = async (secret: string | undefined): Promise<void> => {
    const text = await readFile(notePath, 'utf8').catch(ignore)
    const [, noted, isMarked] = NOTE.exec(text ?? '') ?? []
    const id = secret && idIn(secret)
    lostId = noted !== id && (isMarked || secret === undefined) ? noted : undefined
    const next = lostId ? `${lostId} lost\n` : `${id}\n`
    if (next !== text && NOTE.test(next)) await writeFile(notePath, next, { mode: 0o600 }).catch(ignore)
  }

  return {
    async get(name) {
      const secret = await read(name)
      if (WRONG_DIGIT.test(secret ?? '')) {
        throw new PlaitError('DAMAGED', `${printable(pathOf(name))} is damaged. Restore it from a backup`)
      }
      await compareWithNote(secret)
      return secret
    },
    async add(name, secret) {
      // A hard link appears atomically and never replaces an existing key. FAT and some shared folders have no hard
      // links, so there a rename is used.
      await write(name, secret, (partial) =>
        link(partial, pathOf(name)).catch(async () => {
          if ((await read(name)) === undefined) await rename(partial, pathOf(name))
        }),
      )
      const stored = await readFile(pathOf(name), 'utf8')
      await compareWithNote(stored)
      return stored
    },
    replace: (name, secret) => write(name, secret, (partial) => rename(partial, pathOf(name))),
    reportLoss(events) {
      if (!lostId) return
      const message =
        `The key of the identity ${lostId} is gone from ${printable(directory)}, and a new one was made. ` +
        'So names now stand for other stores. Restore identity.key from a backup, ' +
        `or delete ${printable(notePath)} to go on with the new identity`
      // The caller adds its listeners once it has the peer.
      setImmediate(() => events.emit('error', new PlaitError('DAMAGED', message)) || warnOnce(notePath, message))
    },
  }
}
