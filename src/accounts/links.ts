// The links that add a device to an account, or an account to a workspace. docs/protocol.md has their bytes.
import { base64url } from 'multiformats/bases/base64'
import { holdsInvite } from '../access/invites/decode-invite.js'
import { ACCOUNTS } from '../base/account-limits.js'
import { PlaitError, tooNew } from '../base/errors.js'
import type { ByteReader } from '../codec/bytes.js'
import { type Hash, readHash } from '../codec/cid.js'
import { decodeText, encodeText } from '../codec/utf8.js'
import { KEY_BYTES } from '../crypto/backend.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import { parseTarget } from '../transport/target.js'

export type LinkKind = 'device' | 'workspace'

const IN_TEXT = /plaitdb-(device|workspace)-(\d+)-([\w-]+)/
const USE = { device: 'adds a device to an account', workspace: 'is an invite to a workspace' }

export interface Link {
  readonly kind: LinkKind
  /** The account log or the workspace log. */
  readonly log: Hash
  /** The secret of the link's key. */
  readonly seed: Uint8Array
  readonly expires: number
  /** Of the account or the workspace. Nothing proves it. */
  readonly name: string
  readonly relays: readonly string[]
}

export function encodeLink({ kind, log, seed, expires, name, relays }: Link): string {
  const bytes = withChecksum(256, (writer) => {
    writer.binary(log).bytes(seed).varint(expires).block(encodeText(name))
    writer.list(relays, (url) => writer.block(encodeText(url)))
  })
  const text = `plaitdb-${kind}-1-${base64url.baseEncode(bytes)}`
  if (text.length <= ACCOUNTS.linkCharacters && relays.length <= ACCOUNTS.relaysPerLink) return text
  const most = `${ACCOUNTS.relaysPerLink} peers in ${ACCOUNTS.linkCharacters} characters`
  throw new PlaitError('TOO_LARGE', `A link can name at most ${most}. Give it fewer with the option \`peers\``)
}

const invalid = (message: string): PlaitError => new PlaitError('INVALID_INVITE', message)

/** Takes the link alone, or inside a URL or a message. No error shows it, since it is a secret. */
export function decodeLink(given: unknown, wanted?: LinkKind): Link {
  const text = given instanceof URL ? given.href : given
  const fits = typeof text === 'string' && text.length <= 2 * ACCOUNTS.linkCharacters
  const [, kind, version, body] = ((fits && IN_TEXT.exec(text)) || []) as [string?, LinkKind?, string?, string?]
  if (!kind && fits && holdsInvite(text))
    throw invalid('This link is an invite to a single store, and cannot be used here')
  if (kind && version !== '1') throw tooNew('This link')
  if (kind && kind !== (wanted ?? kind)) throw invalid(`This link ${USE[kind]}, and cannot be used here`)
  try {
    const reader = readChecked(base64url.baseDecode(body as string)) as ByteReader
    const link = {
      kind: kind as LinkKind,
      log: readHash(reader),
      seed: reader.bytes(KEY_BYTES),
      expires: reader.varint(),
      name: decodeText(reader.block('a name', ACCOUNTS.nameBytes)),
      relays: reader.list('peers', ACCOUNTS.relaysPerLink, () =>
        decodeText(reader.block('a URL', ACCOUNTS.linkCharacters)),
      ),
    }
    reader.end()
    for (const url of link.relays) parseTarget(url)
    return link
  } catch {
    throw invalid('This link is not valid. Part of it may have been changed or cut off')
  }
}
