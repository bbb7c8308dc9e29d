// A workspace is two private stores: a database for the lists, and a Yjs document with the text of every note.
import { PlaitDB } from 'plaitdb'
import { type Collection, Database, type Stored } from 'plaitdb/database'
import { useCollection, useDatabase, useDocument, useSelector } from 'plaitdb/react'
import type { YjsStore } from 'plaitdb/yjs'
import 'plaitdb/yjs'

export type Note = { title: string; createdAt: Date }
export type Todo = { text: string; done: boolean }
/** Its `_id` is the id of the device's identity. */
export type Device = { name: string }

export interface Workspace {
  db: Database
  texts: YjsStore
  notes: Collection<Stored<Note>>
  todos: Collection<Stored<Todo>>
  devices: Collection<Stored<Device>>
  /** False once this device has been revoked. */
  mayWrite: boolean
}

const JOINED = 'plait-notes-joined'
const LINK = '#join='

/** The names of this device's own stores, or the addresses of those that it has joined. */
export function currentStores(): string[] {
  return JSON.parse(localStorage.getItem(JOINED) ?? '["notes", "note-texts"]')
}

/** Gives nothing while it opens. */
export function useWorkspace([lists, bodies]: string[]): Workspace | undefined {
  const [db, dbError] = useDatabase(lists, { private: true })
  const [texts, textsError] = useDocument(bodies, { private: true })
  const [notes, notesError] = useCollection<Note>(db, 'notes', { indexes: ['createdAt'] })
  const [todos, todosError] = useCollection<Todo>(db, 'todos', { indexes: ['done'] })
  const [devices, devicesError] = useCollection<Device>(db, 'devices')
  const mayWrite = useSelector(db, ({ access, identity }) => access.write.includes(identity.id)) ?? false
  const error = dbError ?? textsError ?? notesError ?? todosError ?? devicesError
  if (error) throw error
  return db && texts && notes && todos && devices && { db, texts, notes, todos, devices, mayWrite }
}

/** The invites are after the `#`, which a browser never sends to a server. */
export async function inviteLink({ db, texts }: Workspace): Promise<string> {
  return `${location.origin}${location.pathname}${LINK}${await db.invite()}.${await texts.invite()}`
}

export function invitesIn(hash: string): string[] | undefined {
  return hash.startsWith(LINK) ? hash.slice(LINK.length).split('.') : undefined
}

export async function join(peer: PlaitDB, [lists, bodies]: string[], name: string): Promise<void> {
  // An invite works once, so a link that was cut short must not use up its first half.
  for (const invite of [lists, bodies]) PlaitDB.parseInvite(invite ?? '')
  const [db, texts] = await Promise.all([Database.join(lists, peer), peer.join(bodies, { type: 'yjs' })])
  await nameDevice(await db.initCollection<Device>('devices'), peer.identity.id, name)
  localStorage.setItem(JOINED, JSON.stringify([db.id, texts.id]))
}

export function leave(): void {
  localStorage.removeItem(JOINED)
  location.reload()
}

export function nameDevice(devices: Workspace['devices'], id: string, name: string): Promise<unknown> {
  return devices.updateOne({ _id: id }, { name }, { upsert: true })
}

/** Taking `read` takes every role, and changes the key, so the device cannot read what comes after. */
export function revoke({ db, texts }: Workspace, id: string): Promise<unknown> {
  return Promise.all([db, texts].map(({ access }) => access.revoke('read', id)))
}

export const defaultName = (): string => (/Mobi/.test(navigator.userAgent) ? 'Phone' : 'Computer')

/** The same on every device. */
export const colorOf = (id: string): string => `oklch(54% 0.13 ${Number.parseInt(id.slice(0, 4), 16) % 360})`
