// What the types of change feeds, history, undo and pages accept and give.
import { KeyValueStore } from 'plaitdb'
import type { Stored } from 'plaitdb/database'
import { db, type Post, plain, type Shop, typeOf, users } from './shop.js'

export async function past(settings: KeyValueStore<number>): Promise<void> {
  for await (const change of db.changes()) {
    typeOf(change.collection).is<keyof Shop>()
    if (change.collection === 'posts' && change.type === 'update') typeOf(change.before).is<Stored<Post>>()
  }
  for await (const change of plain.changes()) typeOf(change.after).is<Record<string, unknown> | undefined>()
  for await (const change of settings.changes()) typeOf(change.after).is<number | undefined>()
  typeOf((await users.history(1, { field: 'age' }))[0].after).is<number | undefined>()
  typeOf(await db.revert('hash')).is<string | null>()
  // @ts-expect-error
  await db.revert(1)
  // @ts-expect-error
  settings.changes({ snice: 'now' })
}

export class Following extends KeyValueStore<number> {
  async first(): Promise<number | undefined> {
    for await (const { after } of this.changes()) return after
  }
}

export async function pages(): Promise<void> {
  let after: string | null | undefined
  do {
    const { docs, next } = await users.page({}, { pick: ['age'], after })
    typeOf(docs).is<{ age: number }[]>()
    after = next
  } while (after)
}
