import { createServer } from 'node:https'
import { expect, test } from 'vitest'
import { certificate, pinged, servedName } from '../../support/network/certificates.js'
import { knock } from '../../support/network/relays.js'
import { failure, startRelay } from '../../support/world.js'

test('setTls serves a new pair, keeps open connections, and keeps the old pair in place of a bad one', async () => {
  const [old, renewed] = [certificate('old').pair, certificate('new').pair]
  const ofOtherType = certificate('other', ['ec', '-pkeyopt', 'ec_paramgen_curve:P-256']).pair
  const relay = await startRelay({ tls: old })
  const open = knock(`${relay.url}/yjs/room`, { rejectUnauthorized: false })
  expect(await open).toBe('in')
  for (const [bad, message] of [
    [{ ...renewed, key: old.key }, /does not match/],
    [{ ...renewed, key: ofOtherType.key }, /does not match/],
    [{ ...renewed, cert: renewed.cert.subarray(0, 200) }, /both in PEM/],
    [{ ...renewed, cert: `${renewed.cert}${old.cert.subarray(0, 200)}` }, /both in PEM/],
    [{ ...renewed, key: '' }, /needs both/],
    [{ ...renewed, ca: 'x' }, /not "ca"/],
    [undefined, /needs both/],
  ]) {
    expect(() => relay.setTls(bad)).toThrow(message)
    expect(await servedName(relay.url)).toBe('old')
  }
  relay.setTls({ cert: String(renewed.cert), key: new Uint8Array(renewed.key) })
  expect(await servedName(relay.url)).toBe('new')
  await pinged(open.socket)
  expect((await failure(startRelay({ tls: { ...old, key: ofOtherType.key } }))).message).toMatch(/does not match/)
})

test('setTls needs a running relay with a TLS server of its own', async () => {
  const { pair } = certificate('relay')
  const [plain, mounted] = [await startRelay(), await startRelay({ server: createServer(pair), open: true })]
  expect(() => plain.setTls(pair)).toThrow(/started with `tls`/)
  expect(() => mounted.setTls(pair)).toThrow(/setSecureContext/)
  await plain.close()
  expect(() => plain.setTls(pair)).toThrow(/has stopped/)
})
