import { createElement } from 'react'
import { renderToString } from 'react-dom/server'
import { expect, test } from 'vitest'
import { PlaitProvider, useStore } from '../../src/react/index.ts'
import { openDocument } from '../../src/yjs/index.ts'
import { inChromium, untilIn, useSite } from '../support/browser.js'
import { startPeer, startRelay } from '../support/world.js'

const Child = () => useStore('settings')

test('on a server the provider renders its fallback, and a hook outside it says what it needs', () => {
  expect(renderToString(createElement(PlaitProvider, { fallback: 'soon' }, createElement(Child)))).toBe('soon')
  expect(() => renderToString(createElement(Child))).toThrow('<PlaitProvider>')
})

inChromium('the hooks in StrictMode', () => {
  const startSite = useSite(`export * from './test/browser/react-page.jsx'`)

  async function showing(wanted, provider) {
    const page = await (await startSite()).tab()
    await page.evaluate((wanted, provider) => show(wanted, provider), wanted, provider)
    /** How many commits of a component an action in the page causes. */
    page.commitsBy = async (name, action) => {
      const count = () => page.evaluate((name) => rendered().then(() => commits[name]), name)
      const before = await count()
      await page.evaluate(action)
      return (await count()) - before
    }
    return page
  }

  test('a selector renders again only when its value changes', async () => {
    const page = await showing({ Theme: {} })
    await untilIn(page, () => Boolean(seen.theme?.store))
    expect(await page.commitsBy('theme', () => seen.theme.store.put('theme', { color: 'dark' }))).toBe(1)
    expect(await page.commitsBy('theme', () => seen.theme.store.put('other', 1))).toBe(0)
    expect(await page.commitsBy('theme', () => seen.theme.store.put('theme', { color: 'dark' }))).toBe(0)
    expect(await page.evaluate(() => seen.theme.theme)).toEqual({ color: 'dark' })
  })

  test.each([false, true])(
    'a live query renders again only when its result changes; by function: %s',
    async (byFunction) => {
      const page = await showing({ Todos: { byFunction } })
      await untilIn(page, () => Boolean(seen.todos?.docs))
      await page.evaluate(() => seen.todos.todos.insert([1, 2].map((_id) => ({ _id, done: false }))))
      await untilIn(
        page,
        () => seen.todos.docs.length === 2 && Boolean(Object.assign(window, { first: seen.todos.docs[0] })),
      )
      expect(await page.commitsBy('todos', () => seen.todos.todos.insertOne({ _id: 3, done: true }))).toBe(0)
      expect(await page.commitsBy('todos', () => seen.todos.todos.updateOne({ _id: 1 }, { done: false }))).toBe(0)
      expect(await page.commitsBy('todos', () => seen.todos.todos.updateOne({ _id: 2 }, { text: 'new' }))).toBe(1)
      expect(await page.evaluate(() => seen.todos.docs.indexOf(first))).toBe(0)
      expect(await page.evaluate(() => seen.todos.docs[1].text)).toBe('new')
      expect(await page.commitsBy('todos', `show({ Todos: { done: true, byFunction: ${byFunction} } })`)).toBe(1)
      expect(await page.evaluate(() => seen.todos.docs)).toEqual([{ _id: 3, done: true }])
    },
  )

  test('the status follows the relay, over one connection, and the peer stops with its provider', async () => {
    const relay = await startRelay()
    const page = await showing({ Status: {}, Peer: {} }, { options: { peers: [relay.url] } })
    await untilIn(page, () => seen.status === 'online synced')
    expect(relay.connections).toHaveLength(1)
    await relay.close()
    await untilIn(page, () => seen.status === 'offline offline')
    await page.evaluate(() => show({}, null))
    await untilIn(page, () =>
      seen.peer.listStores().then(
        () => false,
        ({ code }) => code === 'CLOSED',
      ),
    )
  })

  test('a store closes when unused only if that was asked for, and another name gives another store', async () => {
    const page = await showing({ Peer: {}, Theme: { name: 'kept' } })
    await untilIn(page, () => Boolean(seen.theme?.store))
    await page.evaluate(() => show({ Peer: {}, Theme: { name: 'brief', closeWhenUnused: true } }))
    await untilIn(page, () => seen.theme.store?.address.path === 'brief')
    await page.evaluate(() => rendered().then(() => seen.theme.store.put('theme', 'still open')))
    await page.evaluate(() => show({ Peer: {} }))
    const open = () =>
      seen.peer.listStores().then((stores) => stores.filter(({ open }) => open).map(({ name }) => name))
    await expect.poll(() => page.evaluate(open), { timeout: 60_000 }).toEqual(['kept'])
  })

  test('a failed open is given to the component, and a failed start to the boundary', async () => {
    const page = await showing({ Theme: { name: '/plaitdb/nonsense/name' } })
    await untilIn(page, () => Boolean(seen.theme?.error))
    expect(await page.evaluate(() => seen.theme.error.code)).toBe('INVALID_ADDRESS')
    await page.evaluate(() => show({}, { options: { peers: ['nowhere'] } }))
    await page.waitForSelector('::-p-text(INVALID_ARGUMENT)')
  })

  test('a selector follows edits that are not stored yet, and may give functions', async () => {
    const input = await (await showing({ Input: {} })).waitForSelector('::-p-aria([role="textbox"])')
    await input.type('hello world')
    expect(await input.evaluate(({ value }) => value)).toBe('hello world')
  })

  test('a store that was dropped gives way to an error', async () => {
    const page = await showing({ Theme: {} })
    await untilIn(page, () => Boolean(seen.theme?.store))
    await page.evaluate(() => seen.theme.store.drop())
    await untilIn(page, () => !seen.theme.store)
    expect(await page.evaluate(() => seen.theme.error.code)).toBe('CLOSED')
  })

  test('a document renders again when it is rebuilt, and not when it is edited', async () => {
    const relay = await startRelay()
    const store = await openDocument(await startPeer({ peers: [relay.url] }), 'notes')
    const page = await showing({ Text: { name: store.id } }, { options: { peers: [relay.url] } })
    await untilIn(page, () => Boolean(seen.text?.store))
    const edited = page.commitsBy('text', () => seen.text.store.synced())
    store.doc.getText('text').insert(0, 'text')
    await untilIn(page, () => seen.text.doc.getText('text').length === 4)
    expect(await edited).toBe(0)
    await page.evaluate(() => seen.text.doc.getText('text').insert(0, 'refused '))
    await untilIn(page, () => seen.text.doc.getText('text').toString() === 'text')
  })
})
