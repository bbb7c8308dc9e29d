// A mini-blog on two devices: users, posts and comments, edited apart and read together.
import { PlaitDB } from 'plaitdb'
import { Database, Relation } from 'plaitdb/database'
import { createRelay } from 'plaitdb/relay'

const POST = {
  required: ['title', 'authorId'],
  properties: { title: { type: 'string' }, authorId: { type: 'string' }, likes: { type: 'integer', default: 0 } },
}

/** Indexes and schemas belong to the app, so each device declares them. */
async function collectionsOf(db) {
  return {
    users: await db.initCollection('users', { unique: ['email'] }),
    posts: await db.initCollection('posts', { schema: POST, indexes: ['authorId'], timestamps: true }),
    comments: await db.initCollection('comments', { indexes: ['postId'] }),
  }
}

const relay = await createRelay({ port: 0, storage: 'memory' })
const device = () => PlaitDB.createInstance({ storage: 'memory', peers: [relay.url] })
const [laptop, phone] = [await device(), await device()]

const blog = await Database.init('blog', laptop, { private: true })
const onLaptop = await collectionsOf(blog)
const post = await blog.transaction(async (tx) => {
  const jane = await tx.collection('users').insertOne({ name: 'Jane', email: 'jane@example.com' })
  return tx.collection('posts').insertOne({ title: 'Helo', authorId: jane._id })
})

const copy = await Database.join(await blog.invite(), phone)
const onPhone = await collectionsOf(copy)
onPhone.posts.subscribe({}, ([{ title, likes }]) => console.log(`The phone shows "${title}", likes: ${likes}`))

console.log('The phone goes offline, and both edit the post.')
await phone.hangUp(relay.url)
await onLaptop.posts.findByIdAndUpdate(post._id, { $set: { title: 'Hello' }, $inc: { likes: 1 } })
await onPhone.posts.findByIdAndUpdate(post._id, { $inc: { likes: 1 } })
const sam = await onPhone.users.updateOneOrAdd({ email: 'sam@example.com' }, { name: 'Sam' })
await onPhone.comments.insertOne({ postId: post._id, authorId: sam._id, text: 'Welcome!' })

console.log('The phone is back.')
await blog.synced()
await phone.connect(relay.url)
await copy.synced()
await blog.synced()

const author = { path: ['blog', 'users'], type: '1', pk: 'authorId' }
const comments = { path: ['blog', 'comments'], type: '1n', fk: 'postId', relations: { author } }
const page = await new Relation({ blog }).findOne(['blog', 'posts'], { _id: post._id }, { author, comments })
console.log(`The laptop shows "${page.title}" by ${page.author.name}, likes: ${page.likes}`)
for (const comment of page.comments) console.log(`  ${comment.author.name}: ${comment.text}`)

await Promise.all([laptop.stop(), phone.stop()])
await relay.close()
