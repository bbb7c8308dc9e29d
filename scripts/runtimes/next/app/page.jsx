import { PlaitProvider } from 'plaitdb/react'
import { Count } from './count.jsx'
import { server } from './server.js'

export const dynamic = 'force-dynamic'

export default async function Page() {
  const { url, store } = await server()
  return (
    <PlaitProvider options={{ peers: [url] }} fallback="Starting">
      <Count address={store.id} />
    </PlaitProvider>
  )
}
