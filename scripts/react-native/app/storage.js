import { expo } from 'plaitdb/expo'
import { storageSuite } from '../build/storage-suite.js'

let storages = 0

storageSuite(async () => {
  // The suite uses this one function of Node. It runs last, so that the other tests have no `Buffer`.
  globalThis.Buffer = {
    compare: (left, right) => Number(left.length !== right.length || left.some((byte, at) => byte !== right[at])),
  }
  const name = `suite-${storages++}`
  const open = () => expo().platform.openStorage(name)
  let storage = await open()
  const reopen = async () => {
    await storage.close()
    storage = await open()
    return storage
  }
  return { storage, reopen }
})
