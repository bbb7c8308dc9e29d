// What a page measures. `open` gives a system's store.
const BATCH = 1000

export function stepsOf(open) {
  let store
  const timed = async (work) => {
    const start = performance.now()
    await work()
    return performance.now() - start
  }
  return {
    async awaited(records) {
      store = await open()
      return timed(async () => {
        for (const [key, value] of records) await store.put(key, value)
      })
    },
    async batches(records) {
      store = await open()
      return timed(async () => {
        for (let start = 0; start < records.length; start += BATCH)
          await store.batch(records.slice(start, start + BATCH))
      })
    },
    download: (_, source) =>
      timed(async () => {
        store = await open(source)
      }),
    reopen: (records) =>
      timed(async () => {
        store = await open()
        await store.get(records[7][0])
      }),
    contents: async () => JSON.stringify(await store.all()),
  }
}
