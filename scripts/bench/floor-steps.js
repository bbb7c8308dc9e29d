// The least that the primitives allow: nothing is indexed, checked for access, or read back.
import { openSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { backend } from '../../dist/crypto/backend-node.js'
import { encodeOperation } from '../../dist/stores/operation.js'
import { recordsOf } from './workload.js'

/** An entry's header is about this long. */
const header = new Uint8Array(230)

export const floorSteps = (directory, timed) => ({
  /** Each entry is hashed twice, for its payload and its header, and appended. Its writer also encodes and signs it. */
  floor(count, isWriter) {
    const records = recordsOf(count)
    const payloads = records.map(([key, value]) => encodeOperation('PUT', key, value))
    const [file, signer] = [openSync(join(directory, 'floor'), 'w'), backend.signer(new Uint8Array(32))]
    return timed(async () => {
      for (const [at, [key, value]] of records.entries()) {
        const payload = isWriter ? encodeOperation('PUT', key, value) : payloads[at]
        backend.sha256(payload)
        backend.sha256(header)
        if (isWriter) await signer.sign(header.subarray(0, 52))
        if (isWriter) writeSync(file, payload)
      }
      if (!isWriter) writeSync(file, Buffer.concat(payloads))
    })
  },
})
