// The app that loading.long.test.js bundles.
import { PlaitDB } from 'plaitdb'

window.openPrivate = () =>
  window.peer.keyvalue('diary', { private: true }).then(
    () => 'opened',
    ({ message }) => message,
  )

void PlaitDB.createInstance({ storage: 'memory' }).then((peer) => {
  window.peer = peer
})
