// The worked example of docs/format.md, compared with what the code gives for the same seed, nonce and time.
import { expect, test } from 'vitest'
import { hashToCid } from '../../../src/codec/cid.ts'
import { Identity } from '../../../src/crypto/identity/identity.ts'
import { createEntry, DATA, encodeHeader, signedMessage } from '../../../src/log/format/entry.ts'
import { createManifest } from '../../../src/log/format/manifest.ts'
import { encodePack } from '../../../src/log/format/pack.ts'
import { encodeOperation } from '../../../src/stores/operation.ts'
import { read } from '../../support/pages.js'

const PAGE = read('docs/format.md')
const toHex = (bytes) => Buffer.from(bytes).toString('hex')

/** The hex digits of the first block after a bold title, without its comments and spaces. */
function hexUnder(title) {
  const [, block] = PAGE.split(`**${title}.**`)[1].match(/^```text\n(.*?)^```/ms)
  return block.replace(/#.*|\s/g, '')
}

const { signer } = Identity.fromSeed(new Uint8Array(32).fill(1))
const manifest = createManifest({
  name: 'settings',
  type: 'keyvalue',
  typeVersion: 1,
  access: { owner: [signer.publicKey], admin: [], write: [], anyone: false },
})
const entry = createEntry(manifest.id, {
  kind: DATA,
  writer: signer.publicKey,
  nonce: '\x02'.repeat(8),
  time: 1_700_000_000_000,
  depth: 1,
  parents: [],
  payload: encodeOperation('PUT', 'theme', 'dark'),
})
const signature = await signer.sign(signedMessage(entry.hash))

test.each([
  ['The manifest', toHex(manifest.bytes)],
  ['The payload', toHex(entry.payload)],
  ['The header', toHex(encodeHeader(manifest.id, entry))],
  ['The signed message', toHex(signedMessage(entry.hash))],
  ['The pack', toHex(encodePack([{ ...entry, signature }]))],
])('%s has the bytes that the page shows', (title, hex) => {
  expect(hexUnder(title)).toBe(hex)
})

test('the store has the address that the page shows', () => {
  expect(PAGE.match(/`(\/plaitdb\/bafy.*?)`/)[1]).toBe(`/plaitdb/${manifest.cid}/settings`)
})

test('the entry has the CID that the page shows', () => {
  expect(PAGE.match(/`(bafy\w+)`/)[1]).toBe(hashToCid(entry.hash))
})
