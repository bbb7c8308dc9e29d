import { createHash } from 'node:crypto'
import { printable } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import { sizeText } from '../../base/options/byte-sizes.js'
import type { RelayStatus } from '../types.js'

const STYLE = `
  :root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
  body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
  h1 { font-size: 1.5rem; margin: 0 } h2 { font-size: 1.1rem; margin: 2rem 0 .5rem }
  p, dt, th { color: color-mix(in srgb, currentColor 68%, transparent); font-weight: normal }
  p { margin: .25rem 0; overflow-wrap: anywhere }
  dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(10rem, 1fr)); gap: .75rem; margin: 1.5rem 0 }
  dl div { border: 1px solid #8885; border-radius: .5rem; padding: .6rem .8rem } dd { margin: 0; font-size: 1.3rem }
  section { overflow-x: auto } table { border-collapse: collapse; width: 100% }
  th, td { text-align: left; padding: .35rem 1rem .35rem 0; border-bottom: 1px solid #8883; white-space: nowrap }
  td { max-width: 24rem; overflow: hidden; text-overflow: ellipsis; font-variant-numeric: tabular-nums }
  .key { max-width: none; font: .8rem ui-monospace, monospace; user-select: all }`

/** The page runs no script and loads nothing, whatever a name holds. */
export const STATUS_POLICY = `default-src 'none'; frame-ancestors 'none'; style-src 'sha256-${createHash('sha256').update(STYLE).digest('base64')}'`

type Cell = string | number | undefined

function text(cell: Cell): string {
  if (typeof cell === 'number') return cell.toLocaleString('en')
  return printable(cell ?? '').replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)
}

const timeText = (time: Date): string => `${time.toISOString().slice(0, 19).replace('T', ' ')} UTC`

const usedText = (used: number, limit: number | undefined, show: (value: number) => string = text): string =>
  limit === undefined ? show(used) : `${show(used)} of ${show(limit)}`

function table(title: string, heads: readonly string[], rows: readonly Cell[][]): string {
  if (rows.length === 0) return ''
  const cell = (value: Cell, at: number): string => `<td${heads[at] === 'Root' ? ' class="key"' : ''}>${text(value)}`
  const body = rows.map((row) => `<tr>${row.map(cell).join('')}`).join('\n')
  return `<h2>${text(title)}</h2><section><table><tr>${heads.map((head) => `<th>${head}`).join('')}\n${body}</table></section>`
}

export function statusPage(status: RelayStatus): string {
  const { largestStores: stores, busiestClients: clients, limits } = status
  const connections = status.connections.plaitdb + status.connections['y-websocket']
  const figures: [string, Cell][] = [
    ['Stores', status.stores],
    [`Stored, of ${sizeText(limits.totalBytes)}`, sizeText(status.bytes)],
    ['Connections', connections],
    ['Stores in memory', status.loaded],
    ['Rooms in memory', status.rooms],
    ['Received', sizeText(status.receivedBytes)],
    ['Sent', sizeText(status.sentBytes)],
    ['Messages received', status.receivedMessages],
    ['Invalid packs', status.rejectedPacks],
    ['Errors', status.errors],
  ]
  const tables = [
    table(
      status.tenants.length < RELAY.listedRows ? 'Tenants' : `The ${RELAY.listedRows} largest tenants`,
      ['Tenant', 'Size', 'Stores', 'Connections', 'Messages a second'],
      status.tenants.map(({ tenant, bytes, stores, connections, limits }) => [
        tenant,
        usedText(bytes, limits.bytes, sizeText),
        usedText(stores, limits.stores),
        usedText(connections, limits.connections),
        limits.messagesPerSecond === undefined ? 'no limit' : `up to ${text(limits.messagesPerSecond)}`,
      ]),
    ),
    table(
      stores.length < status.stores ? `The ${stores.length} largest stores` : 'Stores',
      ['Name', 'Type', 'Size', 'Peers', 'Tenant', 'Root'],
      stores.map(({ name, type, bytes, peers, ...store }) => [
        name,
        store.private ? `${type}, private` : type,
        sizeText(bytes),
        peers,
        store.tenant,
        store.address.split('/')[2],
      ]),
    ),
    table(
      clients.length < connections ? `The ${clients.length} busiest clients` : 'Clients',
      ['Address', 'Protocol', 'Calls itself', 'Since', 'Received', 'Sent'],
      clients.map((client) => [
        client.address,
        client.protocol,
        client.peerId,
        timeText(client.since),
        sizeText(client.receivedBytes),
        sizeText(client.sentBytes),
      ]),
    ),
    table(
      'Relays that this one dials',
      ['URL', 'Status', 'Error'],
      status.peers.map(({ url, status, error }) => [url, status, error]),
    ),
    table('Refusals', ['Reason', 'Count'], Object.entries(status.refusals)),
  ]
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>PlaitDB relay</title><style>${STYLE}</style>
<h1>PlaitDB relay</h1>
<p>${status.draining ? 'Draining. ' : ''}Up since ${timeText(status.since)}</p><p>Id ${status.id}</p>
<dl>${figures.map(([name, value]) => `<div><dt>${name}<dd>${text(value)}</div>`).join('')}</dl>
${tables.join('\n')}
`
}
