import { expect, test } from 'vitest'
import { inBrowsers, useSite } from '../support/browser.js'
import { ORDERS, SEARCHES } from '../support/text-cases.js'

/** All of this runs in the page. */
const SCRIPT = `
  import { PlaitDB } from './dist/index.js'
  import { Database } from './dist/database/index.js'
  export { fillOrders, fillTexts, searchAll, sortAll } from './test/support/text-cases.js'

  export async function start() {
    window.steps = []
    const onBuildProgress = (step) => steps.push(step)
    window.db = await Database.init('texts', await PlaitDB.createInstance(), { onBuildProgress })
  }`

inBrowsers('search and collation', (name) => {
  const startSite = useSite(SCRIPT, name)

  test('give the right answers, also from the stored indexes after a reload', async () => {
    const tab = await (await startSite()).tab()
    const expectAnswers = async () => {
      expect(await tab.evaluate(() => searchAll(db))).toEqual(SEARCHES)
      expect(await tab.evaluate(() => sortAll(db, 'text'))).toEqual(ORDERS)
      expect(await tab.evaluate(() => sortAll(db, 'copy'))).toEqual(ORDERS)
    }
    await tab.evaluate(async () => {
      await start()
      await fillTexts(db)
      await fillOrders(db)
    })
    await expectAnswers()
    await tab.evaluate(() => db.saveSnapshot())
    await tab.reload()
    await tab.evaluate(() => start())
    await expectAnswers()
    expect(await tab.evaluate(() => steps)).toEqual([])
    const explained = await tab.evaluate(() => db.collection('order 0').explain({}, { sort: { text: 1 } }))
    expect(explained).toMatchObject({ index: 'text', sorted: true })
    const unknown = () => db.initCollection('zz', { collation: { locale: 'zz' } }).catch(({ message }) => message)
    expect(await tab.evaluate(unknown)).toContain('this runtime does not have it')
  })
})
