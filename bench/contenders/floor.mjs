// Node's floor: node:http and undici's dispatch, with no checks at all.
import { createServer } from 'node:http'
import { Pool } from 'undici'

const [port, upstream] = process.argv.slice(2)
const pool = new Pool(upstream)

createServer((request, response) => {
  const chunks = []
  request.on('data', (chunk) => chunks.push(chunk))
  request.on('end', () => {
    const headers = { 'content-type': 'application/json', accept: request.headers.accept }
    pool.dispatch(
      { path: '/mcp', method: 'POST', headers, body: Buffer.concat(chunks) },
      {
        onRequestStart() {},
        onResponseStart: (_, status, from) =>
          response.writeHead(status, {
            'content-type': from['content-type'],
            ...(from['content-length'] && { 'content-length': from['content-length'] }),
          }),
        onResponseData: (_, chunk) => response.write(chunk),
        onResponseEnd: () => response.end(),
        onResponseError: () => response.destroy(),
      },
    )
  })
}).listen(Number(port), '127.0.0.1')
