import { createHash } from 'node:crypto'
import { printable } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import { sizeText } from '../../base/options/byte-sizes.js'
import type { RelayStatus, StoreSearch, StoreStatus } from '../types.js'
import type { Action } from './forms.js'

const STYLE = `
  :root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
  body { max-width: 84rem; margin: 2rem auto; padding: 0 1rem }
  h1 { font-size: 1.5rem; margin: 0 } h2 { font-size: 1.1rem; margin: 2rem 0 .5rem }
  p, dt, th { color: color-mix(in srgb, currentColor 68%, transparent); font-weight: normal }
  p { margin: .25rem 0; overflow-wrap: anywhere }
  dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(10rem, 1fr)); gap: .75rem; margin: 1.5rem 0 }
  dl div { border: 1px solid #8885; border-radius: .5rem; padding: .6rem .8rem } dd { margin: 0; font-size: 1.3rem }
  section { overflow-x: auto } table { border-collapse: collapse; width: 100% }
  th, td { text-align: left; padding: .35rem 1rem .35rem 0; border-bottom: 1px solid #8883; white-space: nowrap }
  td { max-width: 24rem; overflow: hidden; text-overflow: ellipsis; font-variant-numeric: tabular-nums }
  .key { max-width: none; font: .8rem ui-monospace, monospace; user-select: all }
  .owner { max-width: 8rem; font: .8rem ui-monospace, monospace; user-select: all }
  form { display: flex; gap: .75rem; align-items: center; margin: 1.5rem 0 .5rem }
  input, button { font: inherit; padding: .3rem .7rem } input { flex: 0 1 32rem; min-width: 0 }
  .facts { margin: 1rem 0 } .facts th { width: 6rem } .facts td { white-space: normal; overflow-wrap: anywhere }`

/** The page runs no script and loads nothing, whatever a name holds. */
export const STATUS_POLICY = `default-src 'none'; frame-ancestors 'none'; form-action 'self'; base-uri 'none'; style-src 'sha256-${createHash('sha256').update(STYLE).digest('base64')}'`

/** Every link is only a query, so it holds under any path that a proxy or an app gives the page. */
interface Link {
  label: string
  query: Record<string, string>
}

type Cell = string | number | Link | undefined

const CLASSES: Partial<Record<string, string>> = { Root: ' class="key"', Owner: ' class="owner"' }

const escaped = (value: string): string => value.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)

function text(cell: Cell): string {
  if (typeof cell === 'number') return cell.toLocaleString('en')
  if (typeof cell === 'object')
    return `<a href="?${escaped(String(new URLSearchParams(cell.query)))}">${text(cell.label)}</a>`
  return escaped(printable(cell ?? ''))
}

const timeText = (time: Date): string => `${time.toISOString().slice(0, 19).replace('T', ' ')} UTC`

const usedText = (used: number, limit: number | undefined, show: (value: number) => string = text): string =>
  limit === undefined ? show(used) : `${show(used)} of ${show(limit)}`

function table(title: string, heads: readonly string[], rows: readonly Cell[][]): string {
  if (rows.length === 0) return ''
  const cell = (value: Cell, at: number): string => `<td${CLASSES[heads[at]] ?? ''}>${text(value)}`
  const body = rows.map((row) => `<tr>${row.map(cell).join('')}`).join('\n')
  return `<h2>${text(title)}</h2><section><table><tr>${heads.map((head) => `<th>${head}`).join('')}\n${body}</table></section>`
}

const page = (body: string): string => `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>PlaitDB relay</title><style>${STYLE}</style>
${body}
`

const BACK = text({ label: 'Back to the status', query: {} })

const typeText = (store: StoreStatus): string => (store.private ? `${store.type}, private` : store.type)

const ownerText = ({ owners }: StoreStatus): string => owners.join(' ') || 'none'

function storeTable(title: string, stores: StoreStatus[]): string {
  const rows = stores.map((store): Cell[] => {
    const { name, bytes, peers, tenant } = store
    const root = store.address.split('/')[2]
    const link = { label: 'Remove', query: { remove: root } }
    return [name, typeText(store), sizeText(bytes), peers, ownerText(store), tenant, root, link]
  })
  return table(title, ['Name', 'Type', 'Size', 'Peers', 'Owner', 'Tenant', 'Root', ''], rows)
}

function removedTable({ count, roots }: RelayStatus['removed']): string {
  const title =
    roots.length < count ? `${roots.length} of ${count} removed stores. Search for another's root` : 'Removed stores'
  return table(
    title,
    ['Root', ''],
    roots.map((root) => [root, { label: 'Readmit', query: { readmit: root } }]),
  )
}

const searchForm = (value = ''): string => `<form role="search">
<input type="search" name="search" value="${escaped(value)}" aria-label="Search all stores" placeholder="Name, root, address, owner or tenant">
<button>Search</button></form>`

function searchPage({ text: search, stores, removed, next }: StoreSearch): string {
  const rest = next && text({ label: 'Search the rest', query: { search, after: next } })
  return page(`<h1>PlaitDB relay</h1><p>${BACK}</p>
${searchForm(search)}
${rest ? `<p><strong>The search stopped early, and there may be more.</strong> ${rest}</p>` : ''}
${stores.length > 0 || removed ? '' : `<p>No store matches${rest ? ' so far' : ''}.</p>`}
${storeTable('Stores that match', stores)}
${removed ? removedTable({ count: 1, roots: [removed] }) : ''}`)
}

function facts(rows: [string, Cell][]): string {
  const given = rows.filter(([, value]) => value !== undefined)
  return `<table class="facts">${given.map(([name, value]) => `<tr><th>${name}<td>${text(value)}`).join('')}</table>`
}

/** Says how an action has ended. */
export const noticePage = (title: string, message: string, root: string): string =>
  page(`<h1>${text(title)}</h1><p>${text(message)}.</p>${facts([['Root', root]])}<p>${BACK}</p>`)

export function confirmationPage(form: { action: Action; root: string; store?: StoreStatus; token: string }): string {
  const { action, root, store, token } = form
  const label = action === 'remove' ? 'Remove' : 'Readmit'
  const removal = store
    ? 'The relay erases its copy for good, and refuses the store from then on. Devices keep theirs.'
    : 'The relay holds no store with this root that it can read. It will refuse that root from then on.'
  const about = facts([
    ['Name', store?.name],
    ['Type', store && typeText(store)],
    ['Size', store && sizeText(store.bytes)],
    ['Owner', store && ownerText(store)],
    ['Tenant', store?.tenant],
    ['Root', root],
  ])
  return page(`<h1>${label} this store?</h1>
<p>${action === 'remove' ? removal : 'Its devices can then bring it back. Its name was erased with it.'}</p>
${about}
<form method="post" action="?${action}=${escaped(root)}"><input type="hidden" name="token" value="${escaped(token)}">
<button>${label}</button>${text({ label: 'Cancel', query: {} })}</form>`)
}

export function statusPage(status: RelayStatus): string {
  if (status.search) return searchPage(status.search)
  const { largestStores: stores, busiestClients: clients, limits } = status
  const connections = status.connections.plaitdb + status.connections['y-websocket']
  const { capacity, ...held } = status.memory
  const figures: [string, Cell][] = [
    ['Stores', status.stores],
    [`Stored, of ${sizeText(limits.totalBytes)}`, sizeText(status.bytes)],
    ['Connections', connections],
    ['Stores in memory', status.loaded],
    ['Rooms in memory', status.rooms],
    [`Memory held, of ${sizeText(capacity)}`, sizeText(Object.values(held).reduce((sum, bytes) => sum + bytes))],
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
    storeTable(stores.length < status.stores ? `The ${stores.length} largest stores` : 'Stores', stores),
    removedTable(status.removed),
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
  return page(`<h1>PlaitDB relay</h1>
<p>${status.draining ? 'Draining. ' : ''}Up since ${timeText(status.since)}</p><p>Id ${status.id}</p>
<dl>${figures.map(([name, value]) => `<div><dt>${name}<dd>${text(value)}</div>`).join('')}</dl>
${searchForm()}
${tables.join('\n')}`)
}
