// The types that the tests of mistakes share.
import type { Collection, CollectionOf, Database, Stored } from 'plaitdb/database'
import { z } from 'zod'

export interface Comment {
  text: string
  votes: number
  replies: Comment[]
}

export interface User {
  name: string
  age: number
  tags: string[]
  address: { city: string; zip: number; geo?: { lat: number; lon: number } }
  job?: { state: 'open' | 'done'; since: Date } | null
  pets: { name: string; legs: number; toys: { kind: string }[] }[]
  grid: number[][]
  visits: Record<string, { count: number; note: string }>
  byYear: Record<number, number>
  thread: Comment
  pay: { kind: 'card'; last: number } | { kind: 'bank'; iban: string }
}

export interface Post {
  title: string
  author: string
  stats: { views: number }
}

export const CARS = {
  schema: z.object({ plate: z.string(), seats: z.number(), make: z.string() }),
  primaryKey: 'plate',
} as const

export interface Shop {
  users: User
  posts: Post
  likes: { user: string; post: string }
  cars: CollectionOf<typeof CARS>
}

export declare const plain: Database
export declare const db: Database<Shop>
export declare const users: Collection<Stored<User>>

type Deep<T> = T extends Date ? T : T extends object ? { [Key in keyof T]: Deep<T[Key]> } : T
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false

/** `typeOf(value).is<T>()` compiles only if the value has exactly that type. */
export declare function typeOf<Actual>(value: Actual): {
  is<Wanted>(...differs: Same<Deep<Actual>, Deep<Wanted>> extends true ? [] : [never]): void
}
