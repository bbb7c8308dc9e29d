import { createElement } from 'react'
import { renderToString } from 'react-dom/server'
import { expect, test } from 'vitest'
import { bundle } from '../../scripts/browser/site.js'
import * as inNode from '../../src/accounts/index.ts'
import * as hooks from '../../src/react/index.ts'
import { startTeam } from '../support/accounts.js'
import { inBrowsers, useSite } from '../support/browser.js'
import { startPeer, startRelay } from '../support/world.js'

/** Several pages sync at once here, and asking them more often would take much of the processor. */
const POLLING = { timeout: 90_000, interval: 150 }

const untilIn = (page, condition, ...args) => expect.poll(() => page.evaluate(condition, ...args), POLLING).toBe(true)

test.each([
  ['useDatabase', false],
  ['useAccount', true],
])('an app that uses %s has the code of accounts: %s', async (hook, isIn) => {
  const script = await bundle(`export { PlaitProvider, ${hook} } from 'plaitdb/react'`)
  expect(script.includes('// dist/accounts/')).toBe(isIn)
})

function Child() {
  const [account] = hooks.useAccount()
  const [team] = hooks.useWorkspace(account, null)
  const [db] = hooks.useWorkspaceDatabase(team, 'issues')
  return JSON.stringify([account, hooks.useDevices(account), hooks.useMembers(team), db, hooks.useRemoved(team)])
}

test('on a server with a peer of its own, the hooks give what they do while opening', async () => {
  const peer = await startPeer()
  expect(renderToString(createElement(hooks.PlaitProvider, { peer }, createElement(Child)))).toBe(
    '[null,null,null,null,false]',
  )
})

inBrowsers('an app with accounts, in StrictMode', (browser) => {
  const startSite = useSite(`export * from './test/browser/accounts-page.jsx'`, browser)

  const shows = (page, text) =>
    expect.poll(() => page.evaluate(() => document.getElementById('root').textContent), POLLING).toBe(text)

  async function started(site, peers = []) {
    const page = await site.tab()
    await page.evaluate((peers) => start(peers), peers)
    return page
  }

  test('adds a device, takes a member in while it is away, keeps to its rules, and removes the member', async () => {
    const relay = await startRelay()
    const [annsSite, bobsSite] = [await startSite(), await startSite()]
    let ann = await started(annsSite, [relay.url])
    await shows(ann, 'no account')
    await ann.evaluate(async () => {
      const { account } = await Account.create(seen.peer, { name: 'Ann', deviceName: 'Laptop' })
      await Workspace.create(account, 'Acme')
    })
    await shows(ann, 'Ann, Acme as owner: ')
    await untilIn(ann, () => Boolean(seen.prefs && seen.pad))
    const invite = await ann.evaluate(async () => {
      await seen.comments.insertOne({ text: 'first' })
      await seen.prefs.put('theme', 'dark')
      seen.pad.doc.getText('text').insert(0, 'hello')
      await seen.pad.synced()
      const link = await seen.team.invite()
      await seen.team.synced()
      return link
    })
    await untilIn(ann, () => seen.invites?.[0]?.usedBy === null && seen.stores.length === 3)
    await ann.close()

    // Bob's app knows no relay, and Ann's is closed.
    const [bob, otherTab] = [await started(bobsSite), await started(bobsSite)]
    for (const tab of [bob, otherTab]) await shows(tab, 'no account')
    const bobsId = await bob.evaluate(async (invite) => {
      const { account } = await Account.create(seen.peer, { name: 'Bob', deviceName: 'Desktop' })
      await Workspace.join(account, invite)
      return account.id
    }, invite)
    await shows(bob, 'Bob, Acme as write: first')
    await untilIn(bob, () => String(seen.texts) === 'dark,hello')
    const refusals = await bob.evaluate(async (invite) => {
      const settings = await seen.db.initCollection('settings')
      const tries = [
        settings.insertOne({}),
        seen.comments.updateOne({}, { text: 'mine' }),
        Account.join(seen.peer, invite),
      ]
      return (await Promise.allSettled(tries)).map(({ reason }) => reason?.message)
    }, invite)
    expect(refusals).toEqual([
      expect.stringMatching(/^Only an admin may insert/),
      expect.stringMatching(/author may update/),
      'This link is an invite to a workspace, and cannot be used here',
    ])

    await otherTab.evaluate(() => void dispatchEvent(new Event('focus')))
    await shows(otherTab, 'Bob, Acme as write: first')
    await otherTab.evaluate(() => seen.comments.insertOne({ text: 'second' }).then(() => seen.db.synced()))
    await shows(bob, 'Bob, Acme as write: first,second')
    await bob.reload()
    await bob.evaluate(() => start([]))
    await shows(bob, 'Bob, Acme as write: first,second')
    await untilIn(
      bob,
      (url) => seen.peer.connections.some((each) => each.url === url && each.status === 'online'),
      relay.url,
    )

    const phone = await inNode.Account.join(await startPeer(), await bob.evaluate(() => seen.account.inviteDevice()), {
      deviceName: 'Phone',
    })
    await untilIn(otherTab, () => String(seen.devices?.map(({ name }) => name)) === 'Desktop,Phone')
    await untilIn(bob, (id) => seen.links?.[0]?.usedBy === id, phone.peer.identity.id)
    await phone.rename('Robert')
    await shows(bob, 'Robert, Acme as write: first,second')

    ann = await started(annsSite, [relay.url])
    await shows(ann, 'Ann, Acme as owner: first,second')
    await untilIn(
      ann,
      () => String(seen.members?.map(({ name, role }) => `${name} ${role}`)) === 'Ann owner,Robert write',
    )
    const onPhone = await inNode.Workspace.open(phone, (await phone.workspaces())[0].address)
    await ann.evaluate((id) => seen.team.remove(id), bobsId)
    for (const tab of [bob, otherTab]) await shows(tab, 'Robert, removed from the workspace')
    await expect.poll(() => onPhone.role, POLLING).toBe(null)
    await untilIn(ann, () => seen.members.length === 1)
    await ann.evaluate(() => seen.comments.insertOne({ text: 'third' }))
    await shows(ann, 'Ann, Acme as owner: first,second,third')
  })

  test('gets one account from two tabs that make one at the same moment', async () => {
    const site = await startSite()
    const tabs = [await started(site), await started(site)]
    for (const tab of tabs) await shows(tab, 'no account')
    const create = (isFirst) => {
      const channel = new BroadcastChannel('go')
      const go = () =>
        Account.create(seen.peer).then(
          () => 'made',
          ({ code }) => code,
        )
      if (!isFirst) channel.postMessage('go')
      window.outcome = isFirst ? new Promise((resolve) => channel.addEventListener('message', resolve)).then(go) : go()
      window.channel = channel
    }
    for (const tab of tabs) await tab.evaluate(create, tab === tabs[0])
    const outcomes = [await tabs[0].evaluate(() => outcome), await tabs[1].evaluate(() => outcome)]
    expect(outcomes.sort()).toEqual(['ALREADY_EXISTS', 'made'])
  })

  test.runIf(browser === 'Chromium')('renders only for a change, and stops listening when it unmounts', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    const page = await started(await startSite())
    await shows(page, 'no account')
    await page.evaluate((link) => Account.join(seen.peer, link).then(() => {}), await ann.account.inviteDevice())
    await shows(page, 'Ann, Acme as owner: ')
    await untilIn(page, () => seen.members?.length === 2 && Boolean(Object.assign(window, { first: seen.members[0] })))
    const commitsSoFar = () => page.evaluate(() => rendered().then(() => commits.members))
    const before = await commitsSoFar()
    await ann.team.store('more', 'feed')
    await untilIn(page, () => seen.stores.some(({ name }) => name === 'more'))
    expect(await commitsSoFar()).toBe(before)
    await ann.team.setRole(bob.id, 'read')
    await untilIn(page, () => seen.members[1].role === 'read')
    expect(await page.evaluate(() => seen.members[0] === first)).toBe(true)
    await ann.team.rename('Apex')
    await shows(page, 'Ann, Apex as owner: ')

    await ann.account.removeDevice(await page.evaluate(() => seen.peer.identity.id))
    await shows(page, 'removed from the account')
    await untilIn(page, () => seen.team.events.listenerCount('removed') === 0)
    await page.evaluate(() => void root.unmount())
    expect(await page.evaluate(() => seen.account.events.listenerCount('removed'))).toBe(0)
  })

  test.runIf(browser === 'Chromium')(
    'drops a link from its list when it expires, although nothing is written',
    async () => {
      const page = await started(await startSite())
      await shows(page, 'no account')
      await page.evaluate(async () => {
        const { account } = await Account.create(seen.peer, { name: 'Ann' })
        await account.inviteDevice({ expiresIn: 60_000 })
      })
      await untilIn(page, () => seen.links?.length === 1)
      const session = await page.createCDPSession()
      await session.send('Emulation.setVirtualTimePolicy', { policy: 'advance', budget: 70_000 })
      await untilIn(page, () => seen.links.length === 0)
      expect(await page.evaluate(() => seen.links)).toEqual([])
    },
  )
})
