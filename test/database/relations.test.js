// Relations, with the examples of ValtheraDB's references.
import { expect, test } from 'vitest'
import { Database, Relation } from '../../src/database/index.ts'
import { startDatabase } from '../support/databases.js'
import { failure, startPeer, times } from '../support/world.js'

async function filled(db, collections) {
  for (const [name, docs] of Object.entries(collections)) await (await db.initCollection(name)).insert(docs)
  return db
}

test('a post gets its author and its comments from two databases', async () => {
  const peer = await startPeer()
  const db1 = await filled(await Database.init('db1', peer), {
    users: [{ _id: 'u1', name: 'Jane', email: 'jane@example.com', password: 'x' }],
    posts: times(12, (n) => ({
      _id: `post${123 + n}`,
      title: `Post ${n}`,
      category: 'tech',
      authorId: n === 0 ? 'u1' : 'gone',
    })),
  })
  const db2 = await filled(await Database.init('db2', peer), {
    comments: ['Nice', 'Thanks'].map((content, createdAt) => ({ postId: 'post123', content, createdAt })),
  })
  const relations = {
    author: { path: ['db1', 'users'], pk: 'authorId', fk: '_id', type: '1', select: ['name', 'email'] },
    comments: { path: ['db2', 'comments'], pk: '_id', fk: 'postId', type: '1n', select: ['content', 'createdAt'] },
  }
  const relation = new Relation({ db1, db2 })
  const select = [['title'], ['author.name'], ['comments.content']]
  const post = { title: 'Post 0', author: { name: 'Jane' }, comments: [{ content: 'Nice' }, { content: 'Thanks' }] }
  expect(await relation.findOne(['db1', 'posts'], { _id: 'post123' }, relations, select)).toEqual(post)
  expect(await relation.findOne(['db1', 'posts'], { _id: 'none' }, relations)).toBe(null)
  const posts = await relation.find(['db1', 'posts'], { category: 'tech' }, relations, select, { max: 10 })
  expect(posts).toEqual([post, ...times(9, (n) => ({ title: `Post ${n + 1}`, comments: [] }))])
  const [whole, orphan] = await relation.find(['db1', 'posts'], {}, relations)
  expect(whole.author).toEqual({ name: 'Jane', email: 'jane@example.com' })
  expect(orphan.author).toBeNull()
})

test("the tutorial's blog", async () => {
  const db = await startDatabase()
  const [users, posts] = [await db.initCollection('users'), await db.initCollection('posts')]
  const { _id } = await users.insertOne({ name: 'Jane Doe', email: 'jane.doe@example.com' })
  const author = await users.findOne({ email: 'jane.doe@example.com' })
  await posts.insert(
    ['My First Post', 'Advanced Concepts'].map((title) => ({ title, content: '…', authorId: author._id })),
  )
  await users.updateOne({ name: 'Jane Doe' }, { email: 'jane.d.new@example.com' })
  await posts.updateOneOrAdd({ title: 'My First Post' }, { content: 'updated' }, { add_arg: { authorId: 'unused' } })
  await posts.updateOneOrAdd({ title: 'A Brand New Post' }, { content: 'added' }, { add_arg: { authorId: _id } })

  const relations = { posts: { path: ['main', 'posts'], type: '1n', fk: 'authorId', pk: '_id' } }
  const written = [
    ['My First Post', 'updated'],
    ['Advanced Concepts', '…'],
    ['A Brand New Post', 'added'],
  ]
  expect(await new Relation({ main: db }).findOne(['main', 'users'], { name: 'Jane Doe' }, relations)).toEqual({
    _id,
    name: 'Jane Doe',
    email: 'jane.d.new@example.com',
    posts: written.map(([title, content]) => ({ _id: expect.any(String), title, content, authorId: _id })),
  })
})

const school = {
  students: [
    { _id: 'ann', mentor: 'bo', likes: ['math', 'art'] },
    { _id: 'bo', mentor: null },
  ],
  courses: [{ _id: 'art', room: 1 }, { _id: 'math', room: 2 }, { _id: 'law' }],
  rooms: [
    { _id: 1, floor: 0 },
    { _id: 2, floor: 3 },
  ],
  seats: [
    ['ann', 'law'],
    ['ann', 'art'],
    ['bo', 'art'],
  ].map(([student, course]) => ({ student, course })),
}
const courses = { path: ['main', 'courses'], type: 'nm', select: ['_id'] }
const named = (...ids) => ids.map((_id) => ({ _id }))
const through = { table: 'seats', pk: 'student', fk: 'course' }

test.each([
  ['11', { path: ['main', 'students'], type: '11', pk: 'mentor' }, [{ _id: 'bo', mentor: null }, null]],
  ['nm with nothing to go by', courses, times(2, () => named('art', 'math', 'law'))],
  ['nm by an array of ids', { ...courses, pk: 'likes' }, [named('math', 'art'), []]],
  ['nm through a table', { ...courses, through }, [named('law', 'art'), named('art')]],
  [
    'a page for each parent',
    { ...courses, through, findOpts: { sort: { _id: 1 }, max: 1 } },
    [named('art'), named('art')],
  ],
  [
    'nesting',
    {
      ...courses,
      pk: 'likes',
      select: [['place', 'floor']],
      relations: { room: { path: ['main', 'rooms'], pk: 'room', as: 'place' } },
    },
    [[{ place: { floor: 3 } }, { place: { floor: 0 } }], []],
  ],
])('%s', async (_, spec, results) => {
  const relation = new Relation({ main: await filled(await startDatabase(), school) })
  const students = await relation.find(['main', 'students'], {}, { related: { ...spec, as: 'result' } })
  expect(students.map(({ result }) => result)).toEqual(results)
})

test('each relation is one query, however many parents there are', async () => {
  const queried = []
  const db = await startDatabase({ plugins: [{ id: 'count', onBeforeQuery: (name) => void queried.push(name) }] })
  await filled(db, { users: times(300, (_id) => ({ _id })), posts: times(900, (n) => ({ by: n % 300 })) })
  const author = { path: ['main', 'users'], type: '11', pk: 'by' }
  const users = await new Relation({ main: db }).find(
    ['main', 'users'],
    {},
    { posts: { path: ['main', 'posts'], type: '1n', fk: 'by', relations: { author } } },
  )
  for (const { _id, posts } of users) {
    expect(posts).toHaveLength(3)
    expect(posts[2].author._id).toBe(_id)
  }
  expect(queried).toEqual(['users', 'posts', 'users'])
})

test.each([
  [{ path: ['other', 'rooms'] }, 'no database "other"'],
  [{ path: ['main', 'romos'] }, '"romos" does not exist'],
  [{ path: ['main', 'rooms'], type: 'n1' }, 'type of a relation'],
  [{ path: ['main', 'rooms'], foreignKey: 'a' }, '"foreignKey"'],
])('the relation %j is refused', async (spec, cause) => {
  const relation = new Relation({ main: await filled(await startDatabase(), school) })
  expect((await failure(relation.find(['main', 'students'], {}, { spec }))).message).toContain(cause)
})
