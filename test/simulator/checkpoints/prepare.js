import { ciphers } from '../../../dist/crypto/encryption/ciphers-node.js'
import { loadRewriter } from '../../../dist/database/view/database-view.js'
import { loadPruning } from '../../../dist/peer/background/background.js'
import { loadCheckpointing } from '../../../dist/stores/checkpoints/load.js'
import { loadRemnants } from '../../../dist/stores/checkpoints/reading/load.js'
import { loadReplacing } from '../../../dist/sync/channel/payload-exchange.js'
import { loadReceipts } from '../../../dist/sync/channel/receipt-exchange.js'
import { marksIn, noteSealed } from './marks.js'

/** Loads the code that would take real time to load, and has each encryption noted. */
export async function prepare() {
  await Promise.all([
    loadCheckpointing(),
    loadRemnants(),
    loadRewriter(),
    loadPruning(),
    loadReceipts(),
    loadReplacing(),
  ])
  const { encrypt } = ciphers
  ciphers.encrypt = (key, nonce, plain, bound) => {
    const parts = encrypt(key, nonce, plain, bound)
    noteSealed(parts.at(-1), marksIn(Buffer.from(plain).toString('latin1')))
    return parts
  }
}
