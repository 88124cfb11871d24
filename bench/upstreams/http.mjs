// The trivial server as people write it on node:http. Its answers are chunked, since it gives no length.
import { createServer } from 'node:http'
import { textResult } from './results.mjs'

createServer((request, response) => {
  const chunks = []
  request.on('data', (chunk) => chunks.push(chunk))
  request.on('end', () => {
    const { id } = JSON.parse(Buffer.concat(chunks))
    response.writeHead(200, { 'content-type': 'application/json' }).end(textResult(id))
  })
}).listen(Number(process.argv[2]), '127.0.0.1')
