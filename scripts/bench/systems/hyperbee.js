import Hyperbee from 'hyperbee'
import Hypercore from 'hypercore'

export async function open(directory) {
  const bee = new Hyperbee(new Hypercore(directory), { keyEncoding: 'utf-8', valueEncoding: 'json' })
  await bee.ready()
  return {
    put: (key, value) => bee.put(key, value),
    async batch(records) {
      const batch = bee.batch()
      for (const [key, value] of records) await batch.put(key, value)
      await batch.flush()
    },
    get: async (key) => (await bee.get(key))?.value,
    close: () => bee.close(),
  }
}
