// Signals reach other processes through a short queue of rows. They are written only while there are other processes.

import { decodeText, encodeText } from '../../codec/utf8.js'
import { SQLITE } from '../limits.js'
import { SIGNALS } from './log-rows.js'
import { type Rows, SLOTS } from './rows.js'

export interface Signal {
  owner: number
  log: string
  bytes: Uint8Array
}

/** The slot that the next signal will take. */
export function endOfSignals(rows: Rows): number {
  const [last] = rows.scan(SIGNALS, 0, SLOTS, true)
  return last ? last.slot + 1 : 0
}

export function putSignal(rows: Rows, { owner, log, bytes }: Signal): void {
  const slot = endOfSignals(rows)
  rows.put(SIGNALS, slot, (writer) => writer.varint(owner).block(encodeText(log)).bytes(bytes))
  rows.delete(SIGNALS, 0, slot - SQLITE.keptSignals)
}

export function signalsFrom(rows: Rows, slot: number): Signal[] {
  return Array.from(rows.scan(SIGNALS, slot, SLOTS), ({ reader }) => ({
    owner: reader.varint(),
    log: decodeText(reader.block('a name', Infinity)),
    bytes: reader.rest(),
  }))
}

export function clearSignals(rows: Rows): void {
  rows.delete(SIGNALS, 0, SLOTS)
}
