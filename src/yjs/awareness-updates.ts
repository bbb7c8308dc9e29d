import { createDecoder, readVarString, readVarUint } from 'lib0/decoding'
import { encode, writeVarString, writeVarUint } from 'lib0/encoding'
import { type Awareness, applyAwarenessUpdate } from 'y-protocols/awareness'
import { malformed } from '../base/errors.js'
import { YJS } from '../base/limits.js'
import { WIRE } from '../base/sync-limits.js'
import { isTooDeep } from './updates.js'

/** The room for awareness states in one signal, after the signal's own fields and its encryption. */
export const STATES_BYTES = WIRE.signalBytes - 128

export type AwarenessChanges = Record<'added' | 'updated' | 'removed', number[]>

export const clientsIn = ({ added, updated, removed }: AwarenessChanges): number[] => [...added, ...updated, ...removed]

export interface Announcement {
  readonly client: number
  readonly clock: number
  readonly json: string
  readonly isLeaving: boolean
}

/** Throws `MALFORMED` unless each state can be passed on. */
export function readAwareness(update: Uint8Array): Announcement[] {
  const decoder = createDecoder(update)
  const announcements: Announcement[] = []
  try {
    for (let left = readVarUint(decoder); left > 0; left--) {
      const start = decoder.pos
      const [client, clock, json] = [readVarUint(decoder), readVarUint(decoder), readVarString(decoder)]
      if (decoder.pos > update.length || decoder.pos - start >= STATES_BYTES) throw new Error()
      const state: unknown = JSON.parse(json)
      if (typeof state !== 'object' || isTooDeep(state)) throw new Error()
      announcements.push({ client, clock, json, isLeaving: state === null })
    }
  } catch {
    throw malformed(`it is not an awareness update, or a state in it has more than ${STATES_BYTES} bytes`)
  }
  return announcements
}

/**
 * Applies awareness states from an untrusted peer. They can add at most `room` clients, and cannot set the local
 * client's state.
 */
export function announce(
  awareness: Awareness,
  announcements: readonly Announcement[],
  origin: object,
  room = Infinity,
): void {
  const { meta, states, clientID } = awareness
  // Yjs remembers every client that has ever left.
  if (meta.size > 2 * YJS.presentClients)
    for (const id of meta.keys()) if (!states.has(id) && id !== clientID) meta.delete(id)
  let left = Math.min(room, YJS.presentClients - states.size)
  const taken = announcements.filter(({ client, isLeaving }) =>
    isLeaving ? states.has(client) : client !== clientID && (states.has(client) || left-- > 0),
  )
  const update = encode((encoder) => {
    writeVarUint(encoder, taken.length)
    for (const { client, clock, json } of taken) {
      for (const number of [client, clock]) writeVarUint(encoder, number)
      writeVarString(encoder, json)
    }
  })
  applyAwarenessUpdate(awareness, update, origin)
}
