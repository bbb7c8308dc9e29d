import 'expo'
import './peers.js'
import './sync.js'
import './storage.js'
import './text.js'
import { tests } from './testing.js'

async function runAll() {
  for (const { name, run } of tests) {
    try {
      await run()
      device.tell({ passed: name })
    } catch (error) {
      device.tell({ failed: name, why: [error, error?.cause].map((each) => each?.stack ?? each).join('\n') })
    }
  }
  device.tell({ done: true })
}

runAll()
