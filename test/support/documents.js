import { onTestFinished } from 'vitest'
import { WebSocket } from 'ws'
import { WebsocketProvider } from 'y-websocket'
import * as Y from 'yjs'
import '../../src/yjs/index.ts'
import { team } from './team.js'

/** Of a store or a provider. */
export const textOf = ({ doc }) => doc.getText('text')
export const read = (holder) => textOf(holder).toString()

export const writers = (roles, options) => team(roles, { type: 'yjs', ...options })

/** A stock client, with `closes`, the code and reason of each connection that has ended. */
export function stockClient(url, room, { doc = new Y.Doc(), Provider = WebsocketProvider, ...options } = {}) {
  const provider = new Provider(`${url}/yjs`, room, doc, {
    WebSocketPolyfill: WebSocket,
    disableBc: true,
    maxBackoffTime: 50,
    ...options,
  })
  provider.closes = []
  provider.on('connection-close', (event) => event && provider.closes.push([event.code, event.reason]))
  onTestFinished(() => {
    provider.destroy()
    doc.destroy()
  })
  return provider
}

/** Resolves to the text as it is when `sync` fires. */
export const whenSynced = (provider) =>
  new Promise((resolve) => provider.on('sync', (isSynced) => isSynced && resolve(read(provider))))

/** The names that an awareness shows. */
export const namesIn = ({ awareness }) => [...awareness.getStates().values()].flatMap(({ name }) => name ?? []).sort()
