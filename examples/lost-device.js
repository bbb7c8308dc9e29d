// A recovery phrase owns the store, and devices are its admins. So even the first device can be revoked.
import { Identity, PlaitDB } from 'plaitdb'
import { createRelay } from 'plaitdb/relay'

const relay = await createRelay({ port: 0, storage: 'memory' })
const device = (options) => PlaitDB.createInstance({ storage: 'memory', peers: [relay.url], ...options })

/** Acts as the owner for a moment. The owner's key is only ever in memory, and finds the store by its name. */
async function asOwner(phrase, act) {
  const owner = await device({ identity: await Identity.fromPhrase(phrase) })
  const store = await owner.keyvalue('notes', { private: true })
  await store.synced()
  await act(store)
  await store.synced()
  await owner.stop()
  return store.address
}

const phrase = await Identity.createPhrase()
console.log(`Write this down, and keep it away from every device:\n  ${phrase}`)

const laptop = await device()
const notes = await laptop.open(await asOwner(phrase, (store) => store.access.grant('admin', laptop.identity.id)))
await notes.synced()
await notes.put('list', 'milk')

const phone = await device()
const onPhone = await phone.join(await notes.invite({ role: 'write' }))
const lastGood = await onPhone.put('trip', 'Lisbon')
await onPhone.synced()
await notes.synced()
console.log('The laptop and the phone read:', { ...notes.all })

await notes.put('list', 'ransom')
await notes.synced()
console.log('The laptop is stolen, and the thief writes:', { ...notes.all })

// What the laptop wrote and granted up to `keep` stays, so the phone is still a writer.
const newLaptop = await device()
const address = await asOwner(phrase, async ({ access }) => {
  await access.revoke('admin', laptop.identity.id, { keep: lastGood })
  await access.grant('admin', newLaptop.identity.id)
})
await onPhone.synced()
await onPhone.put('plan', 'new locks')
await onPhone.synced()

const recovered = await newLaptop.open(address)
await Promise.all([recovered.synced(), notes.synced()])
await notes.put('list', 'more ransom').catch((error) => console.log('The thief now gets:', error.code))
console.log('The new laptop reads:', { ...recovered.all })
console.log('The thief reads:', { ...notes.all })

await Promise.all([laptop.stop(), phone.stop(), newLaptop.stop()])
await relay.close()
