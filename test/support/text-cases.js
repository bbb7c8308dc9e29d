// Searches and collations with their right answers, for every runtime. It imports nothing, so that any can bundle it.

const TEXTS = [
  'Äußere Pumpe',
  'The pump leaks at night',
  'Pumping station, pump and pump',
  'Crème brûlée',
  'ΟΔΌΣ Αθηνάς',
  'Ёлка в Москве',
  '東京タワーの高さ',
  '京都の東',
  'ฉันชอบกินข้าวผัด',
  'วันนี้อากาศดี',
  '서울특별시 🚀',
]

/** The indexes in `TEXTS` of the matches, best first. */
export const SEARCHES = {
  aussere: [0],
  pump: [2, 1],
  'pump -leaks': [2],
  'lea*': [1],
  '"pump leaks"': [1],
  '"leaks pump"': [],
  'CREME BRULEE': [3],
  οδος: [4],
  елка: [5],
  東京: [6],
  タワー: [6],
  ข้าว: [8],
  อากาศ: [9],
  서울: [10],
  '🚀': [10],
}

/** Each has its texts in order. */
export const ORDERS = [
  [{ locale: 'de' }, ['apfel', 'Apfel', 'Äpfel', 'Ofen', 'Öl', 'Zebra', 'Ωμέγα', 'Яблоко', '東京']],
  [{ locale: 'sv' }, ['Apfel', 'Zebra', 'Åre', 'Äpfel', 'Öl']],
  [{ locale: 'cs' }, ['cena', 'hrad', 'chata', 'ibis']],
  [{ locale: 'de@collation=phonebook' }, ['Mud', 'Müller', 'Muff']],
  [{ locale: 'en', numericOrdering: true }, ['item 2', 'item 9', 'item 10']],
  [{ locale: 'en', caseFirst: 'upper' }, ['Ab', 'ab', 'Ac']],
  [{ locale: 'en', alternate: 'shifted' }, ['ab', 'a-c', 'ad']],
]

export const openTexts = (db) => db.initCollection('texts', { indexes: [{ fields: 'text', text: true }] })

export const fillTexts = async (db) => (await openTexts(db)).insertMany(TEXTS.map((text, _id) => ({ _id, text })))

/** Should equal `SEARCHES`. */
export async function searchAll(db) {
  const texts = await openTexts(db)
  const found = {}
  for (const $search of Object.keys(SEARCHES))
    found[$search] = (await texts.find({ $text: { $search } })).map(({ _id }) => _id)
  return found
}

const openOrder = (db, at) => db.initCollection(`order ${at}`, { collation: ORDERS[at][0], indexes: ['text'] })

export async function fillOrders(db) {
  for (const [at, [, texts]] of ORDERS.entries())
    await (await openOrder(db, at)).insertMany([...texts].reverse().map((text) => ({ text, copy: text })))
}

/** Sorts by an index, or by a field that has none. Should equal `ORDERS`. */
export async function sortAll(db, field) {
  const found = []
  for (const [at, [collation]] of ORDERS.entries()) {
    const docs = await (await openOrder(db, at)).find({}, null, { sort: { [field]: 1 } })
    found.push([collation, docs.map(({ text }) => text)])
  }
  return found
}
