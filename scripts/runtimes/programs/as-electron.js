// Given to `node --import`, takes from Node what Electron lacks.
import crypto from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import { withoutSha3AndX25519 } from './boringssl.js'

Object.assign(crypto, withoutSha3AndX25519(crypto))
syncBuiltinESMExports()
